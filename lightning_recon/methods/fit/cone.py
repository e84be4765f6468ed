"""The verdict on a cone beam: first whether its projections suit the geometry, then whether the volume fits them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lightning_recon.methods.fit.ct_geometry import angles_flag, arc_of
from lightning_recon.methods.fit.residual import Finding
from lightning_recon.physics.ct.coarse_cone import CoarseCone
from lightning_recon.physics.ct.cone_scan import ConeScan

_SUSPECT, _DOUBTFUL, _UNEXPLAINED = 0.012, 0.025, 0.07
"""Inconsistencies from which other geometries are tried, and from which the fit is fair, or poor, if none helps."""
_CLEARLY_BETTER = 0.6
"""Another geometry is named if it leaves less than this share of the misfit."""
_LEAST_BINS, _LEAST_VIEWS = 16, 8
_USUAL_ARCS = np.deg2rad([180, 200, 360])
_FAN_WIDTHS = (0.1, 0.4, 0.8)
"""The detector's width over its distance from the source: fans of 6 to 44 degrees."""
_CENTER_STEPS = 2
_RANKING_STEPS = 8
"""So short a fit leaves 1% more than a full one, but puts the geometries in the same order."""
_ROW_SHIFTS = (-0.25, -0.125, 0.125, 0.25)
"""Of the detector's height."""
Explanation = tuple[CoarseCone, str, str]
"""The data in another geometry, the cause's name, and the advice."""


def judge_cone(scan: ConeScan, on_image: Finding | None) -> Finding:
    """Return what is wrong with the data in their geometry or else `on_image`, the finding on the volume."""
    views, _, bins = scan.operator.data_shape
    if bins < _LEAST_BINS or views < _LEAST_VIEWS:
        return on_image or Finding("fair", "", "the scan is too small, and the slices too few, to check.")
    coarse = CoarseCone.of(scan)
    if not coarse.data.any():
        return Finding("fair", "empty", "the measurements that were checked hold no signal.")
    amount = coarse.inconsistency
    lead = f"no volume explains {amount:.1%} of the signal in this geometry"
    if amount >= _SUSPECT:
        trials = _explanations(replace(coarse, iterations=_RANKING_STEPS), scan.operator.angles)
        better, cause, advice = min(trials, key=lambda one: one[0].misfit)
        if replace(better, iterations=coarse.iterations).misfit < _CLEARLY_BETTER * coarse.misfit:
            return Finding("poor", cause, f"{lead}: {advice}.")
    if amount > _UNEXPLAINED:
        advice = (
            "the sample may have moved; if not, check --angles, --cone, --pixel, --center, --holds and --axes"
        )
        return Finding("poor", "geometry", f"{lead}: {advice}.")
    if on_image is not None and on_image.level == "poor":
        return on_image
    if amount >= _DOUBTFUL:
        reason = "none that was tried fits better; an uneven beam or scatter can leave that much"
        return Finding("fair", "model", f"{lead}, and {reason}.")
    if on_image is None:
        return Finding(
            "good", "", "the data are consistent with the geometry; no ray stays within these slices alone."
        )
    return replace(on_image, message=f"the data are consistent with the geometry; {on_image.message}")


def _explanations(coarse: CoarseCone, angles: np.ndarray) -> Iterator[Explanation]:
    centred = coarse
    for _ in range(_CENTER_STEPS):
        centred = centred.recentred()
    yield centred, "center", f"the rotation axis seems to be elsewhere; try --center {centred.column:.1f}"

    if np.ptp(angles) > 0:
        for scale in (sign * arc / arc_of(angles) for arc in _USUAL_ARCS for sign in (1, -1)):
            if not np.isclose(scale, 1, 0.02):
                advice = f"the angles seem wrong; check them, or try {angles_flag(angles, scale)}"
                yield replace(coarse, angles=scale * coarse.angles), "angles", advice

    rows, bins = coarse.data.shape[1:]
    for width in _FAN_WIDTHS:
        advice = (
            f"the detector seems to be about {1 / width:.2g} times its own width from the source, not "
            f"{coarse.source / bins:.2g}; check the distances and the pixel size (--cone, --pixel)"
        )
        yield replace(coarse, source=bins / width), "cone", advice

    for shift in _ROW_SHIFTS:
        advice = (
            f"the source seems to face a row about {abs(shift):.0%} of the pictures' height further "
            f"{'down' if shift > 0 else 'up'}; correct the geometry file, or crop the pictures evenly around that row"
        )
        yield coarse.facing(shift * rows), "source-row", advice

    if 2 * rows >= bins:
        advice = "rows and bins seem swapped; try --axes view,bin,row (or view,row,bin, if they were read that way)"
        yield coarse.transposed(), "axes", advice
