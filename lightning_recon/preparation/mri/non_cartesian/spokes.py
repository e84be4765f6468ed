"""Step: lay out the spokes of `--trajectory golden` or `radial`, in the order that the samples bear out."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_recon.physics.mri.consistency import CONTRADICTORY, Centre
from lightning_recon.physics.mri.trajectories import GOLDEN_ANGLE, GOLDEN_RATIO, spokes
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace
from lightning_recon.preparation.mri.non_cartesian.shots import Shots, pooled_positions, read_pooled
from lightning_recon.preparation.mri.non_cartesian.units import wanted_shape
from lightning_recon.preparation.notes import Notes

SPOKE_ORDERS = ("golden", "radial")
_TINY_GOLDEN_ANGLES = [np.pi / (GOLDEN_RATIO + order) for order in range(1, 9)]
"""The smaller steps that also cover k-space evenly, after Wundrak et al., 2015."""
_LONGEST_DELAY = 4
"""Samples. An echo further from the middle is an asymmetric one."""
_CONSISTENT, _CLEARLY_BETTER = 0.001, 0.5
"""Below the first inconsistency no other order is tried. Another must leave less than this share of the usual one's."""
_JUDGED_SPOKES = 24


@dataclass(frozen=True)
class _Order:
    """The angle from one spoke to the next, and whether a frame goes on from the one before or repeats it."""

    step: float
    goes_on: bool

    def angles(self, frames: int, shots: int) -> np.ndarray:
        return self.step * np.arange((frames if self.goes_on else 1) * shots).reshape(-1, shots)


def named_spokes(kspace: KSpace, hints: Hints, notes: Notes) -> Shots:
    """Return the samples on spokes. The first runs to the right, and they turn towards the image's top."""
    _, shots, samples = kspace.typical[0].shape
    frames, positions = kspace.sizes.get("time", 1), pooled_positions(kspace, fewest=2)
    data = read_pooled(kspace, positions)
    echo = _echo(data, notes)
    side = max(samples, 2 * echo, 2 * (samples - 1 - echo))

    def inconsistency(order: _Order, roughly: bool = False) -> float:
        angles = order.angles(frames, shots)
        angles = np.concatenate([angles[at.get("time", 0) % len(angles)] for at in positions])
        if (centre := Centre.of(data, spokes(angles, samples, echo), (side, side), _JUDGED_SPOKES)) is None:
            return math.nan
        return centre.inconsistency(centre.rough_delays()[0] if roughly else centre.gradient_errors())

    order, *others = _orders(str(hints.trajectory), shots, frames, is_half=echo < samples / 8)
    if not hints.skips("spoke-order") and (left := inconsistency(order)) > _CONSISTENT:
        best = others[
            int(np.nan_to_num([inconsistency(other, roughly=True) for other in others], nan=1).argmin())
        ]
        least = inconsistency(best)
        if least < min(_CLEARLY_BETTER * left, CONTRADICTORY):
            order = best
            notes.add("The spokes agree only in another order than the usual one (--skip spoke-order).")
        elif left > CONTRADICTORY:
            notes.warn("The spokes contradict each other in every usual order; give --trajectory FILE.")
    across = "" if frames == 1 else ", on through the frames" if order.goes_on else ", anew in each frame"
    notes.add(
        f"The spokes are taken as {np.degrees(order.step):.5g} degrees apart{across}. Their first angle and "
        "direction are not known, so the image may be turned or mirrored."
    )
    points = np.stack([spokes(angles, samples, echo) for angles in order.angles(frames, shots)])[:, None]
    shape = wanted_shape(kspace.acquisition, hints) or (side, side)
    return Shots(kspace, points * min(1, side / max(shape)), shape)  # A larger image has finer pixels.


def _echo(data: np.ndarray, notes: Notes) -> int:
    """Return the sample at the centre of k-space."""
    samples, peak = data.shape[-1], int(np.abs(data).sum(axis=(0, 1)).argmax())
    if abs(peak - samples // 2) <= _LONGEST_DELAY or not data.any():
        return samples // 2
    notes.add(f"The spokes cross the centre at sample {peak} of {samples}, where they peak.")
    return peak


def _orders(name: str, shots: int, frames: int, is_half: bool) -> list[_Order]:
    """Return the orders that go by this name, the usual one first. Half spokes need the whole circle."""
    if name == "radial":
        steps = [np.pi / shots, 2 * np.pi / shots, np.pi + np.pi / shots]
    else:
        steps = [GOLDEN_ANGLE, 2 * np.pi / GOLDEN_RATIO**2, *_TINY_GOLDEN_ANGLES]
    if is_half:
        steps[:2] = steps[1::-1]
    ways = (False,) if frames == 1 or name == "radial" else (True, False)
    return [_Order(step, goes_on) for step in steps for goes_on in ways]
