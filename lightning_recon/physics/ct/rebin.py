"""Moving sinograms to and from one standard grid: parallel, centred, and even over half a turn."""

from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.ct.parallel import ParallelBeam


def wrap_views(sinogram: Tensor, margin: int) -> Tensor:
    """Continue a standard sinogram `(..., views, bins)` at both ends: half a turn on, it is mirrored."""
    mirrored = sinogram.flip(-1)
    return torch.cat([mirrored[..., -margin:, :], sinogram, mirrored[..., :margin, :]], dim=-2)


@lru_cache(maxsize=8)
def standard_beam(views: int, bins: int) -> ParallelBeam:
    """Return the operator between a square image and a standard sinogram. The image is turned by the grid's start."""
    return ParallelBeam(bins, np.pi * np.arange(views) / views)


class StandardGrid:
    """`views` angles from `start`, by up to `most_bins` distances that span the detector of `geometry`."""

    def __init__(self, geometry: Geometry, start: float, views: int, most_bins: int) -> None:
        self.start, self.angles = start, start + np.pi * np.arange(views) / views
        self.reach = float(np.abs(geometry.lines()[1]).max()) or 1.0
        self.distances = np.linspace(-self.reach, self.reach, max(2, min(geometry.bins, most_bins)))

    def gather(self, g: Geometry, sinogram: Tensor) -> tuple[Tensor, Tensor]:
        """Resample a sinogram of `g` onto this grid, between the nearest views on either side, however far.

        Returns the values, and the angle from each to its nearest view.
        """
        order = np.argsort(g.angles % (2 * np.pi))
        turn = g.angles[order] % (2 * np.pi)
        turn = np.concatenate([turn[-1:] - 2 * np.pi, turn, turn[:1] + 2 * np.pi])
        views = np.concatenate([order[-1:], order, order[:1]])
        gaps, values = [], []
        for sign in (1, -1):  # Every line can be measured from either end.
            fan, offset = g.ray_at(sign * self.distances)
            column = offset / g.spacing + g.center
            wanted = (self.angles[:, None] + fan + np.pi * (sign < 0)) % (2 * np.pi)
            after = np.searchsorted(turn, wanted, side="right").clip(max=len(turn) - 1)
            off_detector = np.abs(column - (g.bins - 1) / 2) > g.bins / 2
            gaps.append(np.stack([wanted - turn[after - 1], turn[after] - wanted]) + 10 * off_detector)
            at_columns = _sample(sinogram, np.arange(len(sinogram))[:, None], column)
            values.append(at_columns[views[np.stack([after - 1, after])], np.arange(len(column))])
        nearest = torch.from_numpy(np.minimum(*gaps)).to(sinogram)
        before, after_ = torch.where(torch.from_numpy(gaps[0] <= gaps[1]).to(sinogram.device), *values)
        return before.lerp(after_, nearest[0] / nearest.sum(dim=0)), nearest.amin(dim=0)

    def scatter(self, g: Geometry, standard: Tensor) -> Tensor:
        """Resample a sinogram on this grid at the rays of `g`."""
        angle, distance = g.lines()
        turns, within = np.divmod(angle - self.start, np.pi)
        column = (distance * (1 - 2 * (turns % 2)) / self.reach + 1) / 2 * (len(self.distances) - 1)
        return _sample(wrap_views(standard, 1), 1 + within / np.pi * len(self.angles), column)


def _sample(array: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    """Interpolate a 2-D array bilinearly at these fractional indices, with zeros outside it."""
    grid = np.stack(np.broadcast_arrays(columns, rows), axis=-1)
    places = torch.from_numpy((2 * grid + 1) / array.shape[::-1] - 1).to(array)
    return F.grid_sample(array[None, None], places[None], align_corners=False)[0, 0]
