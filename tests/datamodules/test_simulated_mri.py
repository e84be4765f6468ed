"""MRI training examples from magnitude images: coils, partial Fourier, contrast and phase."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.datamodules import Sampling
from lightning_recon.datamodules.augment import Slice, augment
from lightning_recon.datamodules.sampling import draw
from lightning_recon.datamodules.slices import Example
from lightning_recon.physics.mri.simulated_coils import random_coil_maps
from lightning_recon.physics.scan import Frame
from tests.objects import phantom

SEEDS = st.integers(0, 2**16)


def example(**sampling):
    return Example(phantom(64) + 0j, None, "mri", Sampling(**sampling), Frame(), 1).with_simulated_coils()


@given(st.integers(32, 49), st.integers(2, 12), SEEDS)
def test_simulated_maps_are_normalised_smooth_and_distinct(width, count, seed):
    maps = random_coil_maps((40, width), count, np.random.default_rng(seed))
    assert torch.allclose(maps.norm(dim=0), torch.ones(40, width), atol=1e-5)
    assert max(maps.diff(dim=axis).abs().mean() for axis in (1, 2)) < 0.1
    strongest, second = torch.linalg.svdvals(maps.flatten(1))[:2]
    assert second > 0.1 * strongest


def test_estimated_maps_explain_the_simulated_coils():
    one = example(coils=4, acceleration=2, center_fraction=0.3, snr=None)
    for part in (one, one.strip(16)):
        scan = part.scan()
        assert scan.data.shape == (4, *part.image.shape)
        assert (scan.operator(part.image) - scan.data).norm() < 0.05 * scan.data.norm()


def test_a_mask_without_a_centre_falls_back_to_one_coil():
    assert example(coils=4, mask="uniform", center_fraction=0.0).scan().data.shape == (64, 64)


def test_coil_counts_span_their_range():
    drawn = {draw(Sampling(coils=(2, 5)), "mri", np.random.default_rng(seed)).coils for seed in range(60)}
    assert drawn == {2, 3, 4, 5}


@pytest.mark.parametrize("coils", [1, 3])
def test_partial_fourier_leaves_out_the_first_columns(coils):
    scan = example(coils=coils, acceleration=1, partial_fourier=0.75).scan()
    assert scan.operator.mask.all(dim=0).tolist() == [False] * 16 + [True] * 48
    assert not scan.data[..., :16].any()


@pytest.mark.parametrize("wrong", [{"partial_fourier": 0.5}, {"partial_fourier": (0.7, 1.1)}, {"coils": 0}])
def test_impossible_samplings_are_refused(wrong):
    with pytest.raises(lr.InputError, match=next(iter(wrong))):
        Sampling(**wrong)


@given(SEEDS, st.sampled_from([2.0**-14, 2.0**10]))
def test_mri_variation_does_not_depend_on_the_unit(seed, unit):
    plain, scaled = (
        augment(Slice(scale * phantom(48)[None], None), "mri", np.random.default_rng(seed))
        for scale in (1, unit)
    )
    assert plain.is_complex()
    assert (scaled / unit - plain).norm() < 1e-3 * plain.norm()


def test_mri_variation_gives_several_sizes_and_both_constant_and_varying_phases():
    images = [augment(Slice(phantom(64)[None], None), "mri", np.random.default_rng(n)) for n in range(40)]
    assert {image.shape[-1] for image in images} == {16, 32, 48, 64}
    coherence = [image.sum().abs() / image.abs().sum() for image in images]
    assert min(coherence) < 0.8 < 0.999 < max(coherence)


@pytest.mark.parametrize(("trajectory", "coils"), [("golden", 1), ("spiral", 4)])
def test_examples_can_be_radial_or_spiral(trajectory, coils):
    one = example(trajectory=trajectory, shots=12, samples=256, coils=coils, snr=None).strip(16)
    scan = one.scan()
    assert scan.data.shape == (coils, 12, 256)[coils == 1 :]
    assert (scan.operator(one.image) - scan.data).norm() < 0.05 * scan.data.norm()
