"""Finding what is wrong with a CT geometry, by trying others until the data fit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.fit.coarse import CoarseSinogram
from lightning_recon.physics.ct.geometry import Geometry

_CLEARLY_BETTER = 0.4
"""Another geometry is named if it leaves less than this share of the inconsistency."""
_LOWER = 0.75
"""It must also leave less than this share of the whole residual, or noise could pass for evidence."""
_TIE = 0.85
"""A later, less usual explanation must leave less than this share of what an earlier one leaves."""
_SETTLED = 0.2
"""The search ends at an explanation that leaves less than this share."""
_CENTER_STEPS = 5
_USUAL_ARCS = np.deg2rad([60, 90, 120, 150, 180, 220, 270, 360])
_CURVATURES = (0.25, 0.5, 0.75)
"""The detector's width over the source's distance: fans of 14 to 41 degrees."""
DRIFT = "whole views read too high or low, as when the beam drifts; give --flat fields from before and after the scan"
Explanation = tuple[CoarseSinogram, str, str]
"""The data as they fit better, the cause's name, and the advice."""


def better_geometry(coarse: CoarseSinogram, data: Tensor, geometry: Geometry) -> Explanation | None:
    """Return the one change that makes the sinogram `data` clearly more consistent, if there is one."""
    best = None
    for found in _explanations(coarse, data, geometry):
        if found[0].inconsistency < _CLEARLY_BETTER * coarse.inconsistency and (
            best is None or found[0].misfit < _TIE * best[0].misfit
        ):
            best = found
            if best[0].misfit < _SETTLED * coarse.misfit:
                break
    if best is None:
        return None
    before, after = coarse.thorough, best[0].thorough
    confirmed = (
        after.inconsistency < _CLEARLY_BETTER * before.inconsistency and after.misfit < _LOWER * before.misfit
    )
    return best if confirmed else None


def _explanations(coarse: CoarseSinogram, data: Tensor, geometry: Geometry) -> Iterator[Explanation]:
    centred = _with_best_center(_recentred(coarse))
    yield centred, "center", f"the rotation axis seems to be elsewhere; try --center {centred.column:.1f}"

    air = coarse.data[:, [0, -1]].mean(dim=1, keepdim=True)
    yield replace(coarse, data=coarse.data - air + air.min()), "drift", DRIFT

    def also_center(found: CoarseSinogram) -> str:
        return f" --center {found.column:.1f}" if abs(found.column - geometry.center) > 0.5 else ""

    angles = geometry.angles
    views, bins = data.shape
    spread = angles[0] + np.arange(bins) / bins * arc_of(angles)
    swapped = CoarseSinogram.of(
        data.T, None, replace(geometry, angles=spread, bins=views, center=(views - 1) / 2)
    )
    if not swapped.is_truncated:
        advice = "views and bins seem swapped; try --axes bin,view (or view,bin, if they were read that way)"
        yield _recentred(swapped), "axes", advice

    if np.ptp(angles) > 0:
        scale, turned = _best_angles(coarse, angles)
        yield (
            turned,
            "angles",
            f"the angles seem wrong; try {angles_flag(angles, scale)}{also_center(turned)}",
        )

    bend, bent = _best_fan(centred)
    flags = f"--fan {geometry.bins / abs(bend):.0f},0" if bend else "without --fan"
    flags += f" {angles_flag(angles, -1)}" if bend < 0 else ""
    kind = (
        "the fan's distances or direction seem wrong"
        if geometry.curvature
        else "the beam seems to be a fan, or a cone (--cone)"
    )
    yield bent, "fan", f"{kind}; give the scanner's values, or try {flags}{also_center(bent)}"


def arc_of(angles: np.ndarray) -> float:
    """Return the range that the views stand for, which is one step more than they span."""
    return float(np.ptp(angles)) * len(angles) / max(len(angles) - 1, 1)


def _recentred(coarse: CoarseSinogram) -> CoarseSinogram:
    """Return the data with the axis that their centres of mass circle, since a wrong geometry misplaces it."""
    views, angles = coarse.data.numpy().astype(float), coarse.geometry.angles
    if any(coarse.overhangs) or (views.sum(axis=1) <= 0).any():
        return coarse
    sinusoid = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    center = np.linalg.lstsq(sinusoid, views @ np.arange(views.shape[1]) / views.sum(axis=1))[0][0]
    return coarse.changed(center=float(center)) if 0 <= center < views.shape[1] else coarse


def _with_best_center(coarse: CoarseSinogram) -> CoarseSinogram:
    """Return the data with the axis refined by Gauss-Newton steps: a small shift adds the views' slope."""
    slope = torch.gradient(coarse.data, dim=1)[0]
    for _ in range(_CENTER_STEPS):
        effect = coarse.leftover(slope)
        shift = -float((effect * coarse.residual).sum() / effect.square().sum().clamp(min=1e-20))
        moved = coarse.changed(
            center=float(np.clip(coarse.geometry.center + shift, 0, coarse.geometry.bins - 1))
        )
        if moved.misfit > 0.99 * coarse.misfit:
            return min(coarse, moved, key=lambda one: one.misfit)
        coarse = moved
    return coarse


def _search(
    trial: Callable[[float], CoarseSinogram], values: list[float], step: Callable[[float], float]
) -> tuple[float, CoarseSinogram]:
    """Return the value that fits best, and its trial. Steps that halve refine the best of `values`."""

    def rank(pair: tuple[float, CoarseSinogram]) -> float:
        return pair[1].misfit

    best = first = min(((value, trial(value)) for value in values), key=rank)
    for share in (1, 0.5, 0.25):
        near = [best[0] + sign * share * step(first[0]) for sign in (-1, 1)]
        best = min(best, *((value, trial(value)) for value in near), key=rank)
    return best if rank(best) < _TIE * rank(first) else first


def _best_angles(coarse: CoarseSinogram, angles: np.ndarray) -> tuple[float, CoarseSinogram]:
    """Return the factor on the angles that fits best. A parallel beam's direction only mirrors the image."""
    scales = [*(_USUAL_ARCS / arc_of(angles)), 180 / math.pi, math.pi / 180]
    if coarse.geometry.curvature:
        scales += [-1.0, -2.0, -0.5]
    return _search(
        lambda scale: _recentred(coarse.changed(angles=scale * coarse.geometry.angles)),
        scales,
        lambda at: at / 16,
    )


def _best_fan(coarse: CoarseSinogram) -> tuple[float, CoarseSinogram]:
    """Return the detector's width over the source's distance that fits best; negative for the other direction."""
    g = coarse.geometry
    bend, found = _search(
        lambda bend: coarse.changed(curvature=abs(bend) / g.bins, angles=-g.angles if bend < 0 else g.angles),
        [0.0, *_CURVATURES, *(-one for one in _CURVATURES)],
        lambda _: _CURVATURES[0] / 2,
    )
    return bend, _with_best_center(found)


def angles_flag(angles: np.ndarray, scale: float) -> str:
    """Return the flag that gives these angles times `scale`."""
    steps = np.diff(angles)
    if len(steps) and np.allclose(steps, steps.mean(), rtol=0.05):
        start, stop = (
            np.rad2deg(scale * (angles[0] + np.array([0, len(angles) * steps.mean()]))).round(2) + 0.0
        )
        return f"--angles={start:g}:{stop:g}"
    return f"--angles FILE, with the present angles times {scale:.6g}"
