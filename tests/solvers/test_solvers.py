"""Solvers against direct solves."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import lightning_recon as lr
from lightning_recon.physics.linear_algebra import conjugate_gradient
from lightning_recon.solvers.admm import admm, constrained_admm
from lightning_recon.solvers.fista import fista
from lightning_recon.solvers.least_squares import DataProx, LeastSquares
from lightning_recon.solvers.red import red
from tests.objects import error, half_turn, phantom

SIZE = 10


def ridge_prox(v, step):
    """For R(x) = ½ |x|²."""
    return v / (1 + step)


@pytest.fixture(params=["ct", "weighted ct", "mri"])
def problem(request):
    """A data term, and the function that gives its exact minimiser with weight/2 |x|² added."""
    rng = np.random.default_rng(0)
    mri = request.param == "mri"
    operator = (
        lr.CartesianFourier(rng.random((SIZE, SIZE)) < 0.5)
        if mri
        else lr.ParallelBeam(SIZE, half_turn(7), 15)
    )
    data = operator(phantom(SIZE).double())
    weights = torch.from_numpy(rng.uniform(0.3, 2, data.shape)) if "weighted" in request.param else None
    matrix = operator(torch.eye(SIZE**2, dtype=torch.float64).view(-1, SIZE, SIZE)).flatten(1).T
    weighted = matrix.mH * (1 if weights is None else weights.flatten())

    def exact(weight):
        return torch.linalg.solve(
            weighted @ matrix + weight * torch.eye(SIZE**2), weighted @ data.flatten()
        ).view(SIZE, SIZE)

    return LeastSquares(operator, data, weights), exact


def test_cg(problem):
    term, exact = problem
    x, residual = conjugate_gradient(lambda x: term.normal(x) + x, term.back_projection, 200, 1e-10)
    assert error(x, exact(1)) < 1e-8
    assert torch.allclose(residual, term.back_projection - term.normal(x) - x, atol=1e-8)


def test_fista(problem):
    term, exact = problem
    assert error(fista(term, ridge_prox, 0 * exact(1), [1] * 400)[0], exact(1)) < 1e-3


def test_admm_with_a_changing_penalty_stops_at_the_minimiser(problem):
    term, exact = problem
    x, history = admm(term, ridge_prox, 0 * exact(1), [0.1, 5] + [2.0] * 300, tolerance=1e-6)
    assert error(x, exact(1)) < 1e-4
    assert len(history.series["change"]) < 300


def test_constrained_admm_ends_on_the_ball(problem):
    term, exact = problem
    root = term.sample_count**0.5
    epsilon = 0.1 * root * term.misfit(0 * exact(1))
    weight = brentq(lambda weight: root * term.misfit(exact(weight)) - epsilon, 1e-3, 1e3)
    x, _ = constrained_admm(term, ridge_prox, 0 * exact(1), [3 / term.lipschitz] * 500, epsilon, 1e-7)
    assert error(x, exact(weight)) < 1e-3


def test_the_preconditioner_saves_projections():
    beam = lr.ParallelBeam(96, half_turn(90))
    term = LeastSquares(beam, beam(phantom(96)))

    def apply(x):
        return term.normal(x) + 30 * x

    start = beam.fbp(term.data, "hann", 0.3)
    exact, plain = (conjugate_gradient(apply, -term.gradient(start), steps, 1e-6)[0] for steps in (200, 4))
    assert error(DataProx(term, start, 4)(start, 30) - start, exact) < error(plain, exact) / 2


def test_divergence_is_reported(problem):
    term, exact = problem
    with pytest.raises(lr.InputError, match="diverged"):
        fista(term, lambda v, step: v * torch.inf, exact(1), [1] * 5)


@pytest.mark.parametrize(("precondition", "iterations"), [(True, 40), (False, 600)])
def test_red_with_a_linear_denoiser(problem, precondition, iterations):
    """With D(x) = x / 2 the regulariser is tau/4 |x|²."""
    term, exact = problem
    x, _ = red(term, lambda x, tau: x / 2, 0 * exact(1), [4.0] * iterations, precondition)
    assert error(x, exact(2)) < 1e-3
