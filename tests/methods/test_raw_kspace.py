"""What measured k-space brings: correlated noise, a wrapped field of view, and very high or low SNR."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.mri.coils import CoilModel, mix, root_sum_of_squares
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.mri.masks import column_mask, is_regular
from lightning_recon.physics.mri.noise_level import coil_noise_covariance
from lightning_recon.physics.mri.sense import WrappedSense
from tests.objects import coil_maps, error, phantom

IMAGE = torch.nn.functional.pad(phantom(56), (4, 4, 12, 12))
COILS = coil_maps(IMAGE.shape) * IMAGE


def noise(shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def every(step, kspace, centre=16, **known):
    offset = torch.arange(kspace.shape[-1]) - kspace.shape[-1] // 2
    mask = ((offset % step == 0) | (offset.abs() < centre / 2)).expand(kspace.shape[-2:])
    return lr.Scan(kspace, lr.CartesianFourier(mask), coils=kspace.ndim == 3, **known)


def correlation(seed):
    """A matrix that mixes white noise into unequal, correlated noise."""
    return torch.linspace(0.4, 2, 6)[:, None] * (torch.eye(6) + 0.3 * noise((6, 6), seed))


@given(st.integers(0, 99), st.sampled_from([1e-8, 1.0, 1e6]))
def test_the_coils_noise_covariance_is_found_beside_the_signal(seed, scale):
    mixing = 0.1 * correlation(seed)
    scan = every(2, scale * (to_kspace(COILS) + mix(mixing, noise(COILS.shape, seed))))
    assert error(coil_noise_covariance(scan.data, scan.operator.mask) / scale**2, mixing @ mixing.mH) < 0.35


@pytest.mark.parametrize("has_noise_scan", [False, True])
def test_virtual_coils_have_white_noise_and_the_image_keeps_its_shading(has_noise_scan):
    mixing = 0.05 * correlation(1)
    known = {"coil_noise": mixing @ mixing.mH} if has_noise_scan else {}
    scan = every(2, to_kspace(COILS) + mix(mixing, noise(COILS.shape)), **known)
    before, after = (torch.linalg.cond(one) for one in (mixing, CoilModel.of(scan).to_virtual @ mixing))
    assert after < 2 < before / 3
    assert error(lr.reconstruct(scan, "tv").image.abs(), IMAGE) < 0.08


@pytest.mark.parametrize("name", ["auto", "sense", "tv"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_wrapped_field_of_view_gets_a_second_set_of_maps(name, transposed):
    folded = torch.zeros(6, 80, 28, dtype=torch.complex64).index_add(2, (torch.arange(64) - 18) % 28, COILS)
    scan, truth = every(2, to_kspace(folded) + 0.003 * noise(folded.shape)), root_sum_of_squares(folded)
    if transposed:
        scan, truth = lr.Scan(scan.data.mT, lr.CartesianFourier(scan.operator.mask.T), coils=True), truth.T
    assert len(CoilModel.of(scan).maps) == 2
    result = lr.reconstruct(scan, name)
    aliased = error(lr.reconstruct(scan, "zero-filled").image, truth)
    assert error(result.image.abs(), truth) < (0.6 if name == "sense" else 0.4) * aliased
    assert result.fit.level != "poor"


def test_an_object_within_the_field_of_view_gets_one_set():
    assert len(CoilModel.of(every(2, to_kspace(COILS))).maps) == 1


def test_a_calibration_scan_stands_in_for_the_centre():
    kspace = to_kspace(COILS)
    scan = every(2, kspace, 0, calibration=every(99, kspace).data)
    assert error(lr.reconstruct(scan).image.abs(), IMAGE) < 0.02


@pytest.mark.parametrize("step", [2, 3])
def test_clean_data_from_many_coils_are_unfolded_almost_exactly(step):
    kspace = to_kspace(coil_maps(IMAGE.shape, 16) * IMAGE)
    assert error(lr.reconstruct(every(step, kspace + 1e-4 * noise(kspace.shape))).image.abs(), IMAGE) < 0.01


@pytest.mark.parametrize("coil_images", [COILS, IMAGE + 0j], ids=["coils", "one coil"])
def test_dark_regions_have_the_level_of_the_full_scan_unless_noise_is_to_go(coil_images):
    coils = coil_images.numel() / IMAGE.numel()
    kspace = to_kspace(coil_images) + 0.1 / coils**0.5 * noise(coil_images.shape)
    full, kept, denoised = (
        lr.reconstruct(every(step, kspace), settings=settings).image.abs()[:8].mean().item()
        for step, settings in ((1, {}), (3, {}), (3, {"keep_noise": False}))
    )
    assert kept == pytest.approx(full, rel=0.15)
    assert denoised < 0.5 * full


@pytest.mark.parametrize("coil_images", [COILS, IMAGE + 0j], ids=["coils", "one coil"])
def test_faint_noise_is_put_back_only_on_request(coil_images):
    scan = every(2, to_kspace(coil_images) + 0.004 * noise(coil_images.shape))
    usual, denoised, kept = (
        lr.reconstruct(scan, settings={"keep_noise": one}).image.abs() for one in (None, False, True)
    )
    assert torch.equal(usual, denoised)
    assert kept[:8].mean() > usual[:8].mean()


def test_a_noisy_full_scan_gets_a_hint_that_works():
    clean, noisy = (every(1, to_kspace(COILS) + level * noise(COILS.shape)) for level in (0.02, 0.2))
    assert "pnp-admm" not in lr.reconstruct(clean).settings["reason"][0]
    plain = lr.reconstruct(noisy)
    assert "--method pnp-admm" in plain.settings["reason"][0]
    assert error(lr.reconstruct(noisy, "pnp-admm").image.abs(), IMAGE) < 0.4 * error(plain.image, IMAGE)


@pytest.mark.parametrize("name", ["pnp-admm", "pnp-fista"])
@pytest.mark.parametrize("coil_images", [COILS, IMAGE + 0j], ids=["coils", "one coil"])
def test_a_diverged_image_is_replaced_with_a_warning(name, coil_images, caplog):
    scan = every(3, to_kspace(coil_images))
    result = lr.reconstruct(scan, name, {"iterations": 12}, weights=lambda images, _: 4 * images.roll(5, -1))
    assert result.settings["picked"] == ["tv"]
    assert "diverged" in caplog.text
    assert error(result.image.abs(), IMAGE) < error(
        root_sum_of_squares(to_image(scan.data).view(-1, 80, 64)), IMAGE
    )


@pytest.mark.parametrize(("kind", "regular"), [("uniform", True), ("random", False), ("lines", False)])
def test_regular_masks_are_told_from_random_ones(kind, regular):
    mask = torch.from_numpy(np.tile(column_mask(256, 4, kind), (40, 1)))
    assert is_regular(mask) == is_regular(mask.T) == regular


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("sampled", [(1, 21), (17, 1), (17, 21)], ids=["columns", "rows", "points"])
def test_the_normal_equations_are_solved(sets, sampled):
    mask, maps = (noise(sampled).real > 0).expand(17, 21), coil_maps((17, 21))
    sense = lr.Sense(mask, maps) if sets == 1 else WrappedSense(mask, maps.view(2, 3, 17, 21))
    side = noise(sense.image_shape, 1)
    solved = sense.solve_normal(side, 0.02)
    assert error(sense.normal(solved) + 0.02 * solved, side) < 5e-3


@pytest.mark.parametrize("transposed", [False, True])
def test_kspace_that_is_cut_off_as_a_scanners_is_filled_up_to_its_edges(transposed):
    """Its coil images ring, so they are not the maps times one image."""
    kspace = to_kspace(coil_maps((96, 96), 16) * phantom(96))[:, 24:72, 24:72]
    scan, truth = every(2, kspace + 1e-4 * noise(kspace.shape)), root_sum_of_squares(to_image(kspace))
    if transposed:
        scan, truth = lr.Scan(scan.data.mT, lr.CartesianFourier(scan.operator.mask.T), coils=True), truth.T
    assert error(lr.reconstruct(scan).image.abs(), truth) < 0.3 * error(
        lr.reconstruct(scan, "sense").image.abs(), truth
    )
