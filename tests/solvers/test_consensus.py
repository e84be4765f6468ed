"""Consensus equilibrium and the sensor agent, against direct solves."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import lightning_recon as lr
from lightning_recon.solvers.consensus import Agent, consensus
from lightning_recon.solvers.least_squares import LeastSquares
from lightning_recon.solvers.sensor import SensorAgent
from tests.objects import error, half_turn, phantom

SIZE = 8


def matrix_of(operator):
    return operator(torch.eye(SIZE**2, dtype=torch.float64).view(-1, SIZE, SIZE)).flatten(1).T


@pytest.mark.parametrize("count", [2, 5])
def test_proximal_agents_reach_the_minimiser_and_the_equilibrium(count):
    rng = np.random.default_rng(count)
    systems = [
        (torch.from_numpy(rng.normal(size=(4, 6))), torch.from_numpy(rng.normal(size=4)))
        for _ in range(count)
    ]
    weights = rng.uniform(0.5, 2, count)

    def prox_of(a, b):
        return lambda state, _: (torch.linalg.solve(a.T @ a + torch.eye(6), a.T @ b + state[0]),)

    agents = [Agent(prox_of(*system), weight) for system, weight in zip(systems, weights, strict=True)]
    (x,), inputs, history = consensus(agents, (torch.zeros(6).double(),), 3000, tolerance=1e-10)
    rows, values = (
        torch.cat([w**0.5 * system[n] for w, system in zip(weights, systems, strict=True)]) for n in (0, 1)
    )
    assert error(x, torch.linalg.lstsq(rows, values[:, None]).solution[:, 0]) < 1e-7
    assert all(error(agent.apply(v, 0)[0], x) < 1e-7 for agent, v in zip(agents, inputs, strict=True))
    assert error(sum(w * v[0] for w, v in zip(weights / weights.sum(), inputs, strict=True)), x) < 1e-7
    assert history.series["gap"][-1] < 1e-10


def operators(kind):
    mask, kernel = np.random.default_rng(0).random((SIZE, SIZE)) < 0.4, np.ones((3, 3)) / 9
    return {
        "ct": [lr.ParallelBeam(SIZE, angles) for angles in np.split(half_turn(8), 2)],
        "mri": [lr.CartesianFourier(mask), lr.CartesianFourier(~mask)],
        "super-resolution": [lr.Blur((SIZE, SIZE), kernel, 2), lr.Blur((SIZE, SIZE), kernel)],
    }[kind]


@pytest.mark.parametrize(("kind", "calls"), [("ct", 150), ("mri", 1), ("super-resolution", 60)])
def test_sensor_agent_solves_equation_17(kind, calls):
    seen, unseen = operators(kind)
    data = seen(phantom(SIZE).double())
    x0, d0 = seen.adjoint(data), unseen(phantom(SIZE, 1).double())
    agent = SensorAgent(LeastSquares(seen, data), unseen, [0.7], 1.0, cg_steps=1 if kind == "mri" else 3)
    x, d = [agent((x0, d0), 0) for _ in range(calls)][-1]

    a, b = matrix_of(seen), matrix_of(unseen)
    whole = torch.cat([torch.cat([a, torch.zeros(len(a), len(b))], 1), torch.cat([b, -torch.eye(len(b))], 1)])
    right = whole.mH @ torch.cat([data.flatten(), torch.zeros(len(b))]) + 0.7 * torch.cat(
        [x0.flatten(), d0.flatten()]
    )
    exact = torch.linalg.solve(whole.mH @ whole + 0.7 * torch.eye(whole.shape[1]), right)
    assert error(torch.cat([x.flatten(), d.flatten()]), exact) < 1e-3


def test_dipiirs_three_agents_minimise_their_summed_objective_with_weights_and_bounds():
    seen, unseen = operators("ct")
    rng = np.random.default_rng(0)
    data, prior = seen(phantom(SIZE).double() - 0.4), unseen(phantom(SIZE, 1).double())
    weights = torch.from_numpy(rng.uniform(0.5, 2, data.shape))
    agents = [
        Agent(SensorAgent(LeastSquares(seen, data, weights), unseen, [1.0] * 400, nonnegative=True), 0.6),
        Agent(lambda state, _: (state[0], (prior + 2 * state[1]) / 3), 0.2),  # Equation 7: ½ |d - prior|².
        Agent(lambda state, _: (state[0] / 2, state[1]), 0.2),  # |x|².
    ]
    (x, _), _, _ = consensus(agents, (torch.zeros(SIZE, SIZE).double(), prior), 400)

    # With d eliminated, its two terms act as springs in series.
    root, series = (0.6 * weights.flatten()).sqrt(), (0.6 * 0.1 / 0.7) ** 0.5
    rows = torch.cat(
        [root[:, None] * matrix_of(seen), series * matrix_of(unseen), 0.2**0.5 * torch.eye(SIZE**2)]
    )
    exact = nnls(rows, torch.cat([root * data.flatten(), series * prior.flatten(), torch.zeros(SIZE**2)]))[0]
    assert (exact == 0).any()
    assert error(x.flatten(), exact) < 1e-3
