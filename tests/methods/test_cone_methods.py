"""Methods on a cone beam, and the solver that serves them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.methods.auto.volume import _trial_problem
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.run import run
from lightning_recon.methods.table import METHODS, make_method
from lightning_recon.physics.linear_algebra import divide_rows, divide_spectrum, inner, norm
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.edge_preserving import differences, differences_adjoint, differences_spectrum
from lightning_recon.solvers.admm import admm
from lightning_recon.solvers.least_squares import LeastSquares
from tests.cone_scans import Rig
from tests.objects import error, phantom

CPU = torch.device("cpu")
VOLUME = torch.stack([phantom(32).roll(k // 6, 0) * (2 <= k < 16) for k in range(18)])
RADII = torch.stack(
    torch.meshgrid(*(torch.linspace(-1, 1, side) for side in VOLUME.shape), indexing="ij")
).norm(dim=0)
BALL = torch.sigmoid(25 * (0.8 - RADII))


def scanner(views=20, shape=VOLUME.shape, **options):
    return lr.ConeBeam(
        shape, np.arange(views) * 2 * np.pi / views, (shape[0] + 4, 36), 90, 45, 1.5, **options
    )


def noise(shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def noisy_scan(views=20, level=0.03, **options):
    cone = scanner(views, **options)
    clean = cone(VOLUME)
    return lr.Scan(clean + level * clean.square().mean().sqrt() * noise(clean.shape), cone)


def solve(scan, name, changes=None):
    """Without the verdict, which takes longer than these small problems."""
    return run(make_method(name, changes), scan, Library(), check=False)


def test_fbp_is_fdk():
    scan = noisy_scan()
    assert torch.equal(
        lr.reconstruct(scan, "fbp", {"filter": "hann"}).image, scan.operator.fbp(scan.data, "hann")
    )


@pytest.mark.parametrize(
    ("name", "changes", "gain"),
    [
        ("tv", {}, 2),
        ("pwls", {}, 2),
        ("pnp-admm", {"iterations": 6}, 1.3),
        ("wavelet", {"iterations": 8}, 1.3),
        ("auto", {}, 2),
    ],
)
def test_a_method_improves_on_fdk(name, changes, gain):
    scan = noisy_scan(tilt=0.02, center=18.2)
    result = solve(scan, name, changes)
    assert error(scan.operator.fbp(scan.data), VOLUME) > gain * error(result.image, VOLUME)


def test_the_unet_cleans_each_slice_as_it_does_a_fans():
    cone = scanner(shape=(3, 32, 32))
    data = cone.fan(VOLUME[8])[:, None].expand(cone.data_shape)
    volume, image = (solve(lr.Scan(*one), "unet").image for one in ((data, cone), (data[:, 0], cone.fan)))
    assert error(volume[1], image) < 0.01 < error(cone.fbp(data, "hann")[1], image)


def test_auto_finds_blurred_noise_to_be_stronger_than_it_looks():
    cone = scanner(30)
    clean = cone(BALL)
    blurred = F.avg_pool2d(F.avg_pool2d(noise(clean.shape), 3, 1, 1), 3, 1, 1)
    scan = lr.Scan(clean + 0.2 * clean.mean() * blurred / blurred.std(), cone)
    auto, tv = (solve(scan, name) for name in ("auto", "tv"))
    assert auto.settings["strength"][0] > 2
    assert error(auto.image, BALL) < 0.9 * error(tv.image, BALL)


def test_auto_does_not_oversmooth_few_clean_views():
    truth = torch.from_numpy(Rig(rows=20, bins=32).volume())
    cone = scanner(18, truth.shape)
    clean = cone(truth)
    scan = lr.Scan(clean + 0.005 * clean.max() * noise(clean.shape), cone)
    auto, tv = (solve(scan, name) for name in ("auto", "tv"))
    assert auto.settings["strength"][0] < 1.5
    assert error(auto.image, truth) < 1.15 * error(tv.image, truth)


def test_auto_keeps_a_given_noise_level_and_needs_no_more_than_a_few_views():
    assert solve(noisy_scan(), "auto", {"noise": 0.5}).settings["strength"] == [1]
    assert solve(noisy_scan(6), "auto").settings["picked"] == ["tv"]


def test_autos_trial_takes_rows_that_see_the_object():
    cone, volume = scanner(shape=(80, 32, 32)), F.pad(VOLUME, (0, 0, 0, 0, 60, 2))
    trial = _trial_problem(Problem.of(lr.Scan(cone(volume), cone))).term
    first = round(cone.geometry.center_slice - trial.operator.geometry.center_slice)
    slices = volume[first : first + trial.operator.image_shape[0]]
    assert len(slices) < 30
    assert slices.sum() > 0.4 * volume.sum()
    assert error(trial.forward(slices), trial.data) < 1e-4


@pytest.mark.parametrize(("relaxation", "cg_steps"), [(1.7, 2), (1.0, 4)])
def test_the_primal_dual_solver_finds_the_weighted_ridge_solution(relaxation, cg_steps):
    cone = lr.ConeBeam((3, 5, 5), np.arange(6.0), (4, 7), 9, 4, 1.4, tilt=0.05)
    data, weights = noise(cone.data_shape), (2 * noise(cone.data_shape).flip(0)).exp().clamp(max=6)
    weights[:, :, 2] = 0
    matrix = cone(torch.eye(75).view(75, 3, 5, 5)).flatten(1)
    weighted = matrix * weights.flatten()
    expected = torch.linalg.solve(weighted @ matrix.T + 2 * torch.eye(75), weighted @ data.flatten())
    term, start = LeastSquares(cone, data, weights), torch.zeros(3, 5, 5)
    found, history = admm(term, lambda x, t: x / (1 + 2 * t), start, [4.0] * 200, 1e-5, cg_steps, relaxation)
    assert error(found.flatten(), expected) < 1e-3
    assert "gap" not in history.series
    assert not start.any()


@settings(max_examples=8)
@given(
    views=st.sampled_from([1, 7, 40]),
    arc=st.sampled_from([1.0, 3.6, 6.28]),
    source=st.sampled_from([17, 30, 300]),
    spacing=st.sampled_from([0.5, 1.0, 2.0]),
    bins=st.sampled_from([9, 30]),
)
def test_the_data_spectrum_lies_just_above_the_operator(views, arc, source, spacing, bins):
    cone = lr.ConeBeam(
        (12, 16, 20), np.arange(views) * arc / views, (12, bins), source, 0, spacing, tilt=0.03
    )
    bound, volume = cone.data_spectrum(CPU), noise(cone.image_shape)
    for _ in range(15):
        volume = cone.adjoint(divide_rows(cone(volume / norm(volume)), bound))
    assert 0.25 < norm(volume) < 1.02


def test_photon_noise_is_weighed():
    cone = scanner(40)
    clean = cone(BALL)
    clean *= 4 / clean.max()
    deviation = (clean / 2).exp() / 30
    problem = Problem.of(lr.Scan(clean + deviation * noise(clean.shape), cone))
    ratio = (problem.noise / problem.term.weights.sqrt() / deviation)[clean > 1]
    assert 0.7 < ratio.quantile(0.1) < ratio.quantile(0.9) < 1.5


def test_a_volumes_differences_have_their_adjoint_and_spectrum():
    x, y = F.pad(noise((3, 4, 5)), (1,) * 6), noise((3, 5, 6, 7))
    assert inner(differences(x), y) == pytest.approx(inner(x, differences_adjoint(y)), rel=1e-4)
    assert (
        error(divide_spectrum(differences_adjoint(differences(x)) + x, differences_spectrum(x) + 1), x) < 1e-5
    )


def test_a_cone_beam_has_its_own_footprint():
    sizes = Sizes.of(noisy_scan())
    size = METHODS["auto"].footprint.size
    assert 4 * 6 * math.prod(VOLUME.shape) < size(sizes) < size(replace(sizes, is_cone=False))
