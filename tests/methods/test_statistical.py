"""`pwls` and `piccs`."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.pwls import _photon_likelihood
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol
from lightning_recon.priors.edge_preserving import differences, differences_adjoint
from lightning_recon.priors.tv import AnchoredVariation, TotalVariation
from lightning_recon.solvers.likelihoods import ShiftedPoisson
from tests.objects import disc, error, phantom, small_scan

IMAGE = phantom(48)
CHANGED = IMAGE + 0.3 * disc((48, 48), 4, 5, -6)


@given(st.integers(1, 9), st.integers(1, 9))
def test_differences_have_their_adjoint(height, width):
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(*lead, height, width, generator=generator).double() for lead in ((), (4,)))
    assert float((differences(x) * y).sum()) == pytest.approx(float((x * differences_adjoint(y)).sum()))


@pytest.mark.parametrize("likelihood", ["gaussian", "shifted-poisson"])
def test_objective_never_rises(likelihood):
    scan = CtProtocol(40, photons=300).measure(IMAGE, Frame(), 0)
    objective = lr.reconstruct(scan, "pwls", {"likelihood": likelihood}).history[0]["objective"]
    assert len(objective) > 5
    assert (np.diff(objective) <= 0).all()
    assert objective[-1] < objective[0]


def test_pwls_finds_the_minimiser_that_scipy_finds():
    image, weight, delta = phantom(12), 0.05, 0.1
    scan = CtProtocol(10, snr=30).measure(image, Frame(), 0)
    matrix = scan.operator(torch.eye(144).view(144, 12, 12)).flatten(1).double().numpy()

    def objective(flat):
        x, root = flat.reshape(12, 12), 2**0.5
        slopes = [
            np.diff(x, axis=0),
            np.diff(x),
            (x[1:, 1:] - x[:-1, :-1]) / root,
            (x[1:, :-1] - x[:-1, 1:]) / root,
        ]
        penalty = sum(np.hypot(slope, delta).sum() for slope in slopes)
        return ((flat @ matrix - scan.data.numpy().ravel()) ** 2).sum() / 2 + weight * penalty

    expected = scipy.optimize.minimize(objective, image.numpy().ravel().astype(float)).x.reshape(12, 12)
    settings = {"weight": weight, "delta": delta, "nonnegative": False, "iterations": 400, "tolerance": 0}
    assert error(lr.reconstruct(scan, "pwls", settings).image, expected) < 2e-3


def test_shifted_poisson_is_the_poisson_likelihood_of_shifted_counts():
    counts, shift = torch.tensor([3.0, 40, 900]), 4.0
    data = torch.log(1000 / counts) / 0.5
    potential, u = ShiftedPoisson(data, counts, 0.5, shift, 1.0), torch.tensor([9.0, 7, 0.3])

    def expected(u):
        return -scipy.stats.poisson.logpmf(
            counts + shift, 1000 * np.exp(-0.5 * np.asarray(u, float)) + shift
        ).sum()

    assert potential.value(u) == pytest.approx(expected(u) - expected(data), rel=1e-4)
    assert error(potential.derivatives(u)[0], scipy.optimize.approx_fprime(u.double(), expected, 1e-6)) < 1e-3


def test_counts_and_attenuation_are_recovered_from_the_scan():
    scan = CtProtocol(90, photons=2000, attenuation=0.05).measure(disc((96, 96), 40), Frame(), 0)
    potential = _photon_likelihood(Problem.of(scan), 0)
    assert potential.attenuation == pytest.approx(0.05, rel=0.02)
    assert float((potential.counts / (2000 * scan.weights)).median()) == pytest.approx(1, abs=0.3)


def test_shifted_poisson_refuses_other_noise():
    with pytest.raises(lr.InputError, match="photon noise"):
        lr.reconstruct(small_scan("parallel", IMAGE), "pwls", {"likelihood": "shifted-poisson"})


def test_anchored_variation_meets_its_two_ends():
    noisy = CHANGED + 0.05 * torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
    for share, origin in ((1, IMAGE), (0, 0 * IMAGE)):
        prox = AnchoredVariation(0.1, IMAGE, share)
        result = [prox(noisy, 1.0) for _ in range(40)][-1]
        assert error(result, origin + TotalVariation(0.1, steps=320)(noisy - origin, 1.0)) < 1e-3


@pytest.mark.parametrize("kind", ["ct", "mri", "coils"])
def test_piccs_shows_the_change_at_any_scale(tmp_path, kind):
    np.save(tmp_path / "prior.npy", 700 * IMAGE)
    scan = (
        CtProtocol(6, snr=50).measure(CHANGED, Frame(), 0) if kind == "ct" else small_scan(kind, 1j * CHANGED)
    )
    scan = replace(scan, data=scan.data * 1e-5)
    piccs, tv = (
        error(lr.reconstruct(scan, *method).image.abs() * 1e5, CHANGED)
        for method in (("piccs", {"prior": tmp_path / "prior.npy"}), ("tv",))
    )
    assert piccs < 0.7 * min(tv, error(IMAGE, CHANGED))


def test_piccs_takes_each_slice_with_its_own_prior(cli, refused):
    volume = torch.stack([phantom(48, seed) for seed in range(3)])
    np.save("prior.npy", volume)
    np.save("small.npy", volume[:2])
    cli("simulate", "prior.npy", "-o", "scan.h5", "--views", 6)
    command = ("reconstruct", "scan.h5", "--method", "piccs", "-o")
    cli(*command, "out.npy", "--set", "prior=prior.npy", "alpha=1")
    assert error(np.load("out.npy"), volume) < 0.01
    assert "--set prior=FILE" in refused(*command, "no.npy")
    assert "matching" in refused(*command, "no.npy", "--set", "prior=small.npy")
    assert "is an input" in refused(*command, "prior.npy", "--overwrite", "--set", "prior=prior.npy")
