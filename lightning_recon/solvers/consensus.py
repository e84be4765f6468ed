"""Consensus equilibrium (Buzzard et al., 2018) by Mann iteration: the DIPIIR paper's algorithm 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.solvers.history import History

State = tuple[Tensor, ...]
"""The image, then any other unknowns."""


@dataclass(frozen=True)
class Agent:
    """`apply(state, iteration)` proposes a better state. `weight` is its mu, up to a common factor."""

    apply: Callable[[State, int], State]
    weight: float


def consensus(
    agents: Sequence[Agent], start: State, iterations: int, rho: float = 0.5, tolerance: float = 0.0
) -> tuple[State, list[State], History]:
    """Find x* and one input for each agent, such that every agent returns x* and the inputs average to x*.

    For proximal maps of functions f, x* minimises the sum of mu * f. Returns x*, the inputs, and a history
    whose `gap` is how far the agents' proposals are from their mean.
    """
    if not 0 < rho < 1:
        raise InputError(f"rho is {rho}; give a number between 0 and 1")
    total = sum(agent.weight for agent in agents)

    def mean(states: Sequence[State]) -> State:
        return tuple(
            sum(
                (agent.weight / total * part for agent, part in zip(agents, parts, strict=True)), 0 * parts[0]
            )
            for parts in zip(*states, strict=True)
        )

    def reflect(around: State, state: State) -> State:
        return tuple(2 * a - s for a, s in zip(around, state, strict=True))

    history, states, average = History(tolerance), [start] * len(agents), start
    for iteration in range(iterations):
        inputs = [reflect(average, state) for state in states]
        proposals = [agent.apply(v, iteration) for agent, v in zip(agents, inputs, strict=True)]
        states = [
            tuple(x.lerp(z, rho) for x, z in zip(state, reflect(proposal, v), strict=True))
            for state, proposal, v in zip(states, proposals, inputs, strict=True)
        ]
        average, previous = mean(states), average
        gap = max(
            norm(p - a) / (norm(a) or 1)
            for proposal in proposals
            for p, a in zip(proposal, average, strict=True)
        )
        if history.converged(average[0], previous[0], gap=gap):
            break
    return average, [reflect(average, state) for state in states], history
