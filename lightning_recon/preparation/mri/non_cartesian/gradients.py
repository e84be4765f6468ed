"""Step: find and correct the gradient delays of a radial scan, and the phase that eddy currents give its spokes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.mri.consistency import CONTRADICTORY, Centre
from lightning_recon.physics.mri.non_cartesian import BAND_EDGE
from lightning_recon.physics.mri.trajectories import is_radial
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpaceSlice, Position
from lightning_recon.preparation.mri.non_cartesian.shots import Shots
from lightning_recon.preparation.notes import Notes

_NEGLIGIBLE, _CLEARLY_BETTER = 0.005, 0.7
"""A correction is made if the inconsistency is above the first, and falls to this share of itself."""
_USUAL_DELAY, _CONVINCING = 1.5, 0.1
"""Longer delays, in samples, can also mask a wrong trajectory, so they must leave less inconsistency than this."""


def correct_gradients(shots: Shots, hints: Hints, notes: Notes) -> Shots:
    """Return spokes moved to where they agree best with each other. Any other trajectory is taken as it is."""
    if hints.skips("gradient-delays") or not is_radial(shots.points[0, 0]):
        return shots
    centre = Centre.of(*shots.pooled(), shots.readout_shape)
    if centre is None or (before := centre.inconsistency()) < _NEGLIGIBLE:
        return shots
    errors = centre.gradient_errors()
    limit = CONTRADICTORY if np.abs(errors[:3]).max() < _USUAL_DELAY else _CONVINCING
    if (after := centre.inconsistency(errors)) > min(_CLEARLY_BETTER * before, limit):
        return shots
    notes.add(
        f"Gradient delays of {errors.delay_y:z.2f} samples along y and {errors.delay_x:z.2f} along x are corrected. "
        f"The spokes then disagree by {after:.1%} instead of {before:.1%} (--skip gradient-delays)."
    )

    def rephased(samples: Tensor, measured: Tensor, position: Position) -> KSpaceSlice:
        factors = errors.phase_correction(np.gradient(shots.trajectory(position), axis=-2))
        return samples * torch.from_numpy(factors).to(samples.dtype), measured

    points = shots.points + errors.shifts(np.gradient(shots.points, axis=-2))
    points -= np.round(points) * (np.abs(points) > BAND_EDGE)  # A pixel grid's k-space repeats.
    return replace(shots, kspace=shots.kspace.changed(rephased), points=points)
