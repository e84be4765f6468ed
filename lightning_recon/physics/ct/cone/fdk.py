"""The weighting and filtering of Feldkamp, Davis and Kress (1984), which is the fan's FBP row by row."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.cone.geometry import clipped
from lightning_recon.physics.ct.cone.tilt import TiltedDetector
from lightning_recon.physics.ct.fbp import ramp_filter, ray_weights

_LEAST_CONTINUED_DEPTH = 0.5
"""Rows are not continued for voxels over halfway to the source, which would need ever more of them."""


class FdkFilter:
    """Turns measured views into the filtered ones of `geometry`, a detector on which every voxel lands.

    Its rows beyond the measured ones repeat the first and the last. An object that is longer than the cone then
    keeps its values in the end slices, which only some views see.
    """

    def __init__(self, detector: TiltedDetector) -> None:
        g = detector.upright
        self._detector, self._rows = detector, clipped(g.rows_reached(), g.rows)
        reached = g.rows_reached(_LEAST_CONTINUED_DEPTH)
        rows = range(min(reached.start, self._rows.start), max(reached.stop, self._rows.stop))
        self._continued = (0, 0, self._rows.start - rows.start, rows.stop - self._rows.stop)
        wide, self._left = g.fan.widened()
        self.geometry = replace(g.with_rows(rows), fan=wide)
        self._fan_weights = ray_weights(g.fan)[:, None] / (g.fan.spacing * g.fan.pixel_size)
        # The fan's weights hold the cosine within the central plane, and this is the rest of it.
        cosines = np.hypot(1, g.fan.curvature * g.fan.offsets) / g.with_rows(self._rows).ray_lengths()
        self._cosines = torch.from_numpy(cosines)

    def __call__(self, projections: Tensor, views: slice, name: str, cutoff: float) -> Tensor:
        """Filter `projections`, which are those of `views`."""
        upright = self._detector.straighten(projections)[:, self._rows.start : self._rows.stop]
        weighted = (
            upright * self._cosines.to(upright) * torch.from_numpy(self._fan_weights[views]).to(upright)
        )
        filtered = ramp_filter(weighted, name, cutoff, self._left, self.geometry.fan.bins)
        return F.pad(filtered, self._continued, "replicate")
