"""DiffPIR (Zhu et al., 2023): a reverse diffusion that takes a data step at each noise level."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import DataProx, LeastSquares


def diffpir(
    term: LeastSquares,
    denoise: Callable[[Tensor, float], Tensor],
    start: Tensor,
    sigmas: Sequence[float],
    weight: float,
    zeta: float,
    generator: torch.Generator,
    cg_steps: int,
) -> tuple[Tensor, History]:
    """Return one sample, by the paper's algorithm 1 for x = image + sigma * noise, with two changes.

    The noise passes through the data step, so it stays only where the data leave the image open. And the data step
    keeps ADMM's multiplier u, without which a small denoiser smooths away what the data say about the rest.

    Args:
        sigmas: the falling noise levels. The diffusion begins at `start` with noise of the first.
        weight: the data step's penalty is weight / sigma². It is the paper's lambda times the noise variance.
        zeta: the share of each level's noise power that is drawn afresh. The rest is that of the level before.
        generator: on the CPU, so that a seed gives the same noise on any device.
    """

    def fresh_noise() -> Tensor:
        return torch.randn(start.shape, dtype=start.dtype, generator=generator).to(start.device)

    history, data_prox = History(), DataProx(term, start, cg_steps)
    image, noise, u, before = start, fresh_noise(), torch.zeros_like(start), sigmas[0]
    for sigma in sigmas:
        u, before = u * (sigma / before) ** 2, sigma
        x = data_prox(image + sigma * noise - u, weight / sigma**2) + u
        image, previous = denoise(x, sigma), image
        u = x - image
        noise = (1 - zeta) ** 0.5 * u / sigma + zeta**0.5 * fresh_noise()
        history.converged(image, previous)
    return image, history
