"""What `diffpir` has beside the checks that all methods pass."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.solvers.diffpir import diffpir
from lightning_recon.solvers.least_squares import LeastSquares
from tests.objects import error, phantom, small_scan

IMAGE = phantom(32)


def test_a_gaussian_prior_is_sampled_where_nothing_is_measured():
    """With the exact denoiser of unit white noise, the unmeasured half of k-space must come out as such noise."""
    fourier = lr.CartesianFourier((torch.arange(64) % 2).expand(64, 64))
    truth, generator = torch.ones(64, 64, dtype=torch.complex64), torch.Generator().manual_seed(0)
    truth = truth * torch.randn(64, 64, generator=generator)
    term, sigmas = LeastSquares(fourier, fourier(truth)), np.geomspace(5, 0.1, 150).tolist()
    sample, _ = diffpir(
        term, lambda x, sigma: x / (1 + sigma**2), 0 * truth, sigmas, 0.01, 0.01, generator, 1
    )
    assert error(fourier(sample), fourier(truth)) < 0.05
    assert float((sample - fourier.normal(sample)).abs().square().mean()) == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("kind", ["parallel", "mri"])
def test_the_result_is_the_mean_of_seeded_samples_that_differ(kind):
    scan = small_scan(kind, IMAGE)
    first, second, mean = (
        lr.reconstruct(scan, "diffpir", {"samples": samples, "seed": seed, "iterations": 8}).image
        for samples, seed in ((1, 0), (1, 1), (2, 0))
    )
    assert error(first, second) > 0.005
    torch.testing.assert_close(mean, (first + second) / 2)


def test_it_takes_the_users_denoiser_at_falling_levels():
    levels = []

    def denoise(images, sigma):
        levels.append(float(sigma))
        return (images + torch.nn.functional.avg_pool2d(images, 3, 1, 1)) / 2

    lr.reconstruct(small_scan("parallel", IMAGE), "diffpir", {"samples": 1, "iterations": 8}, weights=denoise)
    diffusion = levels[8:]  # After those of its start.
    assert len(diffusion) == 8
    assert diffusion[0] > 3 * diffusion[-1]


@pytest.mark.parametrize("settings", [{"zeta": 1.5}, {"seed": -1}, {"seed": 2**70}, {"samples": 0}])
def test_bad_settings_are_named(settings):
    with pytest.raises(lr.InputError, match=next(iter(settings))):
        lr.reconstruct(small_scan("mri", IMAGE), "diffpir", settings)
