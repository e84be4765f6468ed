from unittest.mock import patch

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from lightning_recon.priors.denoiser import Denoiser
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.priors.wavelet import WaveletSparsity, analyse, synthesise
from tests.objects import error, phantom


def noise(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_tv_matches_scikit_image():
    noisy = phantom(40) + 0.2 * noise(40, 40)
    expected = denoise_tv_chambolle(noisy.double().numpy(), weight=0.15, eps=1e-10, max_num_iter=3000)
    assert error(TotalVariation(0.3, steps=2000)(noisy, 0.5), expected) < 1e-3


@given(
    st.integers(1, 20), st.integers(1, 20), st.sampled_from([torch.float32, torch.complex64]), st.booleans()
)
def test_compiled_tv_equals_the_torch_one(height, width, dtype, nonnegative):
    image = noise(height, width, dtype=dtype)
    fast, plain = (TotalVariation(0.3, nonnegative) for _ in range(2))
    for _ in range(2):
        assert torch.allclose(
            fast(image, 1), plain(image.to(torch.promote_types(dtype, torch.float64)), 1).to(dtype), atol=1e-5
        )


@given(st.integers(1, 9), st.integers(2, 5))
def test_a_volumes_tv_is_the_same_on_any_number_of_threads(depth, threads):
    volume = noise(depth, 4, 5)
    alone = TotalVariation(0.3)(volume, 1)
    with patch.multiple("lightning_recon.priors.tv", _LEAST_SLAB_VOXELS=1, thread_count=lambda: threads):
        assert torch.equal(TotalVariation(0.3)(volume, 1), alone)
    assert torch.allclose(alone, TotalVariation(0.3)(volume.double(), 1).float(), atol=1e-5)


@pytest.mark.parametrize("make", [lambda: TotalVariation(0.2), lambda: WaveletSparsity(0.2, 2)])
def test_a_constant_phase_passes_through(make):
    turn = complex(np.exp(0.8j))
    assert error(make()(phantom(32) * turn, 1), make()(phantom(32), 1) * turn) < 1e-5


def test_wavelet_prox_matches_pywavelets():
    image = noise(64, 96, dtype=torch.complex128)
    coarse, *details = pywt.wavedec2(image.numpy(), "db4", "periodization", 3)
    shrunk = [tuple(pywt.threshold(band, 0.6) for band in level) for level in details]
    expected = pywt.waverec2([coarse, *shrunk], "db4", "periodization")
    assert error(WaveletSparsity(0.3, 3)(image, 2), expected) < 1e-10


@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 3))
def test_wavelet_transform_is_orthonormal(rows, columns, levels):
    images = noise(2, rows << levels, columns << levels)
    coarse, details = analyse(images, levels)
    assert sum(float(part.square().sum()) for part in [coarse, *details]) == pytest.approx(
        float(images.square().sum()), rel=1e-4
    )
    assert error(synthesise(coarse, details), images) < 1e-5


def test_denoiser_undoes_its_turns_and_relaxes_below_its_least_level():
    image, levels = noise(5, 7), []
    prior = Denoiser(lambda x, sigma: levels.append(sigma) or x / 2, weight=4, least_sigma=1)
    assert all(torch.allclose(prior(image, 1), image / 2) for _ in range(8))
    assert torch.allclose(prior(image, 1 / 16), image * 7 / 8)
    assert levels == [2] * 8 + [1]
