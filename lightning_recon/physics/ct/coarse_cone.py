"""Whether any volume at all explains a cone beam's projections: least squares on a coarse copy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.coarsening import blur_matrix, measured_bins
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone_scan import ConeScan, slices_crossed, with_slices
from lightning_recon.physics.ct.noise_level import sinogram_noise
from lightning_recon.physics.linear_algebra import conjugate_gradient, norm

_BINS, _MOST_ROWS, _MOST_VIEWS, _STEPS = 28, 32, 40, 24
"""The size of the coarse copy, and the CG steps of its fit. With these a fit takes a fraction of a second."""
_ROWS_READ = 3
"""How many detector rows are read for each coarse row. The others are skipped."""
_NOISE_MARGIN = 2.0
"""A factor on the noise estimate, because noise that is correlated along the detector survives the blur."""
_AIR, _WIDE_OBJECT = 0.1, 1.6
"""An object that reads that share of the peak at an end of the detector may be that many times as wide as its field."""


@dataclass(frozen=True, eq=False)
class CoarseCone:
    """Blurred projections of few pixels and views, on the CPU. Lengths are coarse pixels at the axis.

    Attributes:
        source: the source's distance from the axis.
        step: the scan's bins in one coarse bin.
        noise: standard deviation of a coarse sample.
        iterations: of the fit.
    """

    data: Tensor
    angles: np.ndarray
    source: float
    center: float
    center_row: float
    tilt: float
    step: float
    noise: float
    iterations: int = _STEPS

    @classmethod
    def of(cls, scan: ConeScan) -> "CoarseCone":
        """Make the coarse copy of a scan, reading only some of its views and rows."""
        scan = scan.thinned or scan
        g = scan.operator.geometry
        views = np.linspace(0, g.data_shape[0] - 1, min(g.data_shape[0], _MOST_VIEWS)).round().astype(int)
        weights = next(scan.read([g.rows // 2]))[1]
        bins = measured_bins(weights, g.fan.bins)
        step = max(1.0, (bins.stop - bins.start) / _BINS)
        coarse_rows = int(np.clip(g.rows / step, 1, _MOST_ROWS))
        top, every = (g.rows - coarse_rows * step) / 2, max(1, int(step / _ROWS_READ))
        rows = range(
            max(0, int(top - 2 * step)) + min(every, g.rows) // 2,
            min(g.rows, math.ceil(g.rows - top + 2 * step)),
            every,
        )
        fine = torch.stack([row[views, bins].cpu() for row, _ in scan.read(rows)], dim=1)
        across = blur_matrix(torch.arange(fine.shape[2]), step, round(fine.shape[2] / step))
        down = blur_matrix(torch.tensor(rows) - top, step, coarse_rows)
        fine = fine / (float(fine.abs().max()) or 1.0)
        gain = float(across[:, across.shape[1] // 2].norm() * down[:, coarse_rows // 2].norm())
        return cls(
            down.T @ fine @ across,
            g.fan.angles[views],
            1 / (g.fan.curvature * g.fan.spacing * step),
            (g.fan.center - bins.start + 0.5) / step - 0.5,
            (g.center_row - top + 0.5) / step - 0.5,
            scan.operator.arguments()["tilt"],
            step,
            gain * sinogram_noise(fine[::4].flatten(0, 1), None),
        )

    @property
    def column(self) -> float:
        """The axis's column on the scan's measured bins."""
        return (self.center + 0.5) * self.step - 0.5

    @cached_property
    def _operator(self) -> ConeBeam:
        """A cone beam on a coarse volume that holds all that the detector sees."""
        rows, bins = self.data.shape[1:]
        radius = max(self.center, bins - 1 - self.center) + 0.5
        if self.data[..., [0, -1]].abs().quantile(0.9, dim=0).max() > _AIR * self.data.abs().max():
            radius *= _WIDE_OBJECT
        # The source stays outside the corners.
        side = max(1, int(min(2 * radius + 3, 1.4 * (self.source - 2))))
        flat = ConeBeam(
            (1, side, side),
            self.angles,
            (rows, bins),
            max(self.source, 3.0),
            0.0,
            center=self.center,
            center_row=self.center_row,
            center_slice=0,
            tilt=self.tilt,
        )
        return with_slices(flat, slices_crossed(flat))

    def leftover(self, data: Tensor) -> Tensor:
        """Return the part of coarse `data` that no volume explains."""
        volume, _ = conjugate_gradient(self._operator.normal, self._operator.adjoint(data), self.iterations)
        return data - self._operator(volume)

    @cached_property
    def residual(self) -> Tensor:
        return self.leftover(self.data)

    @property
    def misfit(self) -> float:
        """The norm of the residual divided by that of the data, noise included."""
        return norm(self.residual) / (norm(self.data) or 1.0)

    @property
    def inconsistency(self) -> float:
        """The same as `misfit`, less what the noise explains."""
        excess = norm(self.residual) ** 2 - (_NOISE_MARGIN * self.noise) ** 2 * self.residual.numel()
        return math.sqrt(max(excess, 0)) / (norm(self.data) or 1.0)

    def recentred(self) -> "CoarseCone":
        """Return the data with the axis moved by one Gauss-Newton step: a small shift adds the views' slope."""
        effect = self.leftover(torch.gradient(self.data, dim=2)[0])
        shift = -float((effect * self.residual).sum() / effect.square().sum().clamp(min=1e-20))
        return replace(self, center=float(np.clip(self.center + shift, 0, self.data.shape[2] - 1)))

    def facing(self, rows: float) -> "CoarseCone":
        """Return the data as if the source faced a point that many coarse rows further down the axis."""
        return replace(
            self, center_row=self.center_row + rows, center=self.center + rows * math.tan(self.tilt)
        )

    def transposed(self) -> "CoarseCone":
        """Return the data as if the axis lay horizontally, through the middle of the pictures."""
        _, rows, bins = self.data.shape
        return replace(
            self, data=self.data.mT.contiguous(), center=(rows - 1) / 2, center_row=(bins - 1) / 2, tilt=0.0
        )
