"""Low rank plus sparse, for a series of frames `(T, H, W)`: the penalties of the review's equation 7."""

from dataclasses import dataclass

import torch
from torch import Tensor


def shrink_singular_values(frames: Tensor, amount: float) -> Tensor:
    """The proximal map of the space-time matrix's nuclear norm. It works on the frames' Gram matrix."""
    rows = frames.flatten(1).to(torch.promote_types(frames.dtype, torch.float64))
    powers, vectors = torch.linalg.eigh(rows @ rows.mH)
    kept = (1 - amount * powers.clamp(min=1e-300).rsqrt()).relu()
    return (((vectors * kept) @ vectors.mH).to(frames.dtype) @ frames.flatten(1)).view_as(frames)


def shrink_temporal_spectrum(frames: Tensor, amount: float) -> Tensor:
    """The proximal map of the l1 norm of each pixel's Fourier transform over time."""
    basis = torch.fft.fft(torch.eye(len(frames)), norm="ortho").to(frames)
    spectrum = basis @ frames.flatten(1)
    spectrum *= (1 - amount * (spectrum.real**2 + spectrum.imag**2).clamp(min=1e-30).rsqrt()).relu()
    return (basis.mH @ spectrum).view_as(frames)


@dataclass(frozen=True)
class LowRankPlusSparse:
    """The proximal map for the two parts, stacked as `(2, T, H, W)`."""

    lowrank_weight: float
    sparse_weight: float

    def __call__(self, parts: Tensor, step: float) -> Tensor:
        lowrank = shrink_singular_values(parts[0], self.lowrank_weight * step)
        return torch.stack([lowrank, shrink_temporal_spectrum(parts[1], self.sparse_weight * step)])
