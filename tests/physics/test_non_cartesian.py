"""The non-Cartesian operator against the plain Fourier sum, and its density weights against known areas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.mri.trajectories import named_trajectory
from tests.objects import coil_maps, error
from tests.shots import fourier_sum, golden_spokes, spokes_at


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 99))
def test_matches_the_fourier_sum(height, width, seed):
    rng = np.random.default_rng(seed)
    points, image = rng.uniform(-0.5, 0.5, (4, 25, 2)), rng.normal(size=(height, width, 2)) @ [1, 1j]
    operator, single = lr.NonCartesianFourier((height, width), points), torch.from_numpy(image.astype("c8"))
    assert error(operator(single), fourier_sum(image, points)) < 1e-5
    assert error(operator.normal(single), operator.adjoint(operator(single))) < 1e-5


def test_matches_the_fourier_sum_on_a_large_image():
    rng = np.random.default_rng(0)
    points, image = rng.uniform(-0.5, 0.5, (100, 2)), rng.normal(size=(512, 384)).astype("f4")
    assert (
        error(
            lr.NonCartesianFourier(image.shape, points)(torch.from_numpy(image)), fourier_sum(image, points)
        )
        < 1e-5
    )


@pytest.mark.parametrize("shape", [(16, 16), (15, 22)])
def test_is_the_cartesian_operator_on_a_grid(shape):
    grid = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij"), axis=-1)
    image, maps = torch.randn(shape, generator=torch.Generator().manual_seed(0)) + 0j, coil_maps(shape)
    operator, kspace = lr.NonCartesianFourier(shape, grid), lr.CartesianFourier(torch.ones(shape))(image)
    assert error(operator(image), kspace) < 1e-5
    assert error(operator.direct(kspace), image) < 0.03
    assert error(operator.with_maps(maps)(image), lr.Sense(torch.ones(shape), maps)(image)) < 1e-5


@pytest.mark.parametrize("shots", [20, 120])
def test_density_weights_of_even_spokes_are_the_ramp(shots):
    points = spokes_at(np.pi * np.arange(shots) / shots, 128)
    cells = 64 * np.linalg.norm(points, axis=-1)
    inner = (cells > 2) & (cells < 24)
    ramp = cells * (np.pi / shots) * 0.5
    assert error(lr.NonCartesianFourier(64, points).density_weights[inner], ramp[inner]) < 0.05


@pytest.mark.parametrize(("name", "shots", "samples"), [("golden", 89, 96), ("spiral", 8, 600)])
def test_gridding_inverts_a_full_scan(name, shots, samples):
    y, x = np.mgrid[-24:24, -24:24]
    image = np.exp(-((((y - 3) / 12) ** 2 + (x / 15) ** 2) ** 2) + 0.1j * x)
    operator = lr.NonCartesianFourier(48, named_trajectory(name, shots, samples, 48))
    assert error(operator.direct(torch.from_numpy(fourier_sum(image, operator.trajectory))), image) < 0.03
    assert operator.is_complete
    assert not operator.with_trajectory(operator.trajectory[::3]).is_complete


def test_finds_the_noise_level():
    rng, operator = np.random.default_rng(0), lr.NonCartesianFourier(48, golden_spokes(40, 96))
    noise = torch.from_numpy(0.05 * rng.normal(size=(40, 96, 2)) @ [1, 1j] / 2**0.5)
    assert operator.estimate_noise(operator(torch.ones(48, 48).triu()) + noise) == pytest.approx(
        0.05, rel=0.2
    )


def test_can_be_trained_through_after_inference():
    operator = lr.NonCartesianFourier((9, 11), golden_spokes(5, 12))
    with torch.inference_mode():
        wanted = operator.normal(operator.normal(torch.ones(9, 11)))
    image = torch.ones(9, 11, dtype=torch.complex64, requires_grad=True)
    (operator.normal(image).abs().square().sum() / 2).backward()
    assert error(image.grad, wanted.clone()) < 1e-5


@pytest.mark.parametrize(
    ("points", "message"),
    [(np.zeros((4, 3)), "shape"), (np.full((4, 2), np.nan), "NaN"), (np.full((4, 2), 0.7), "band")],
)
def test_bad_trajectories_are_refused(points, message):
    with pytest.raises(lr.InputError, match=message):
        lr.NonCartesianFourier(8, points)
