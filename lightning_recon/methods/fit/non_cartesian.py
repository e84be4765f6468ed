"""The verdict on radial and spiral k-space."""

import numpy as np

from lightning_recon.methods.fit.residual import Finding, Residual
from lightning_recon.physics.linear_algebra import conjugate_gradient
from lightning_recon.physics.mri.consistency import CONTRADICTORY, Centre

_FAR_ABOVE_NOISE = 3
_SENSE_STEPS, _UNEXPLAINED = 20, 0.2
"""The model fails if least squares leaves this share of the signal. A measured real-time scan leaves 0.1."""


def judge_shots(residual: Residual, trajectory: np.ndarray) -> Finding:
    """Return the finding on one slice. The data come first: where shots overlap they must agree."""
    operator, noise = residual.scan.operator, residual.noise_share * residual.signal
    shots = trajectory.reshape(-1, *trajectory.shape[-2:])
    data = residual.data.numpy(force=True).reshape(-1, *shots.shape[:-1])
    if (centre := Centre.of(data, shots, operator.image_shape)) is not None:
        share = centre.inconsistency()
        if share > max(CONTRADICTORY, _FAR_ABOVE_NOISE * noise / centre.level):
            return Finding(
                "poor",
                "trajectory",
                f"the shots contradict each other by {share:.0%} in the centre of k-space, as with a wrong "
                "trajectory, gradient delays, motion or too small an image; check --trajectory, --axes and --size.",
            )
    if residual.scan.coils:
        if operator.is_complete:
            return Finding("good", "", "the shots leave no gaps, so gridding keeps all the measurements.")
        return Finding(
            "fair", "aliasing", "the shots leave gaps, so gridding has streaks; try --method auto."
        )
    limit = max(_UNEXPLAINED, _FAR_ABOVE_NOISE * residual.noise_share)
    if residual.share > limit:
        scaled = residual.data / residual.signal
        image, _ = conjugate_gradient(operator.normal, operator.adjoint(scaled), _SENSE_STEPS)
        if (left := residual.size(scaled - operator(image))) > limit:
            return Finding(
                "poor",
                "trajectory" if len(data) == 1 else "maps",
                f"no image explains {left:.1%} of the signal, as with a wrong trajectory, motion, or slices taken "
                "for coils; check --trajectory, --axes and --size.",
            )
    return residual.judge_image()
