"""One verdict on a volume, from a spread of its slices."""

import logging
import math
from dataclasses import replace

from lightning_recon.methods.base import frozen
from lightning_recon.methods.fit.cone import judge_cone
from lightning_recon.methods.fit.counts import holds_counts, judge_counts
from lightning_recon.methods.fit.ct import SinogramCheck
from lightning_recon.methods.fit.mri import judge_kspace
from lightning_recon.methods.fit.non_cartesian import judge_shots
from lightning_recon.methods.fit.residual import DIVERGED, Finding, Residual
from lightning_recon.methods.needs import CONE_RAYS, CT_RAYS
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.fit import LEVELS, Fit

log = logging.getLogger(__name__)
_MOST_SLICES = 5
_FAINT = 0.3
"""Slices with less than this share of the strongest one's signal are mostly air, and tell only of divergence."""


def slices_to_check(count: int) -> set[int]:
    """Return the middles of equal parts of a volume, since its very ends are often empty."""
    parts = min(count, _MOST_SLICES)
    return {(2 * part + 1) * count // (2 * parts) for part in range(parts)}


def judge(residuals: dict[int, Residual], count: int) -> Fit:
    """Return the verdict on a volume of `count` slices: that on the worst of the given ones, by their number."""
    with frozen(next(iter(residuals.values())).scan.data.device):
        findings = _findings(residuals)
        index = max(findings, key=lambda at: (LEVELS.index(findings[at].level), residuals[at].share))
    worst, share = findings[index], residuals[index].share
    return Fit(
        worst.level,
        worst.cause,
        worst.message,
        share if math.isfinite(share) else None,
        index,
        len(residuals),
        count,
    )


def log_fit(fit: Fit, prefix: str = "") -> None:
    """Log the verdict's line, as a warning if the fit is poor."""
    log.log(logging.WARNING if fit.level == "poor" else logging.INFO, "%s%s", prefix, fit)


def _findings(residuals: dict[int, Residual]) -> dict[int, Finding]:
    if not (strongest := max(one.signal for one in residuals.values())):
        return dict.fromkeys(
            residuals, Finding("fair", "empty", "the measurements that were checked hold no signal.")
        )
    if diverged := [index for index, one in residuals.items() if one.has_diverged()]:
        return dict.fromkeys(diverged, DIVERGED)
    strong = {index: one for index, one in residuals.items() if one.signal >= _FAINT * strongest}
    if all(map(holds_counts, strong.values())):
        return {index: judge_counts(one) for index, one in strong.items()}
    if CONE_RAYS.lack(next(iter(strong.values())).scan.operator) is None:
        return {index: judge_cone(ConeScan.of(one.scan), one.judge_image()) for index, one in strong.items()}
    if CT_RAYS.lack(next(iter(strong.values())).scan.operator) is None:
        checks = {index: SinogramCheck(one) for index, one in strong.items() if SinogramCheck.applies(one)}
        if checks:
            return _sinogram_findings(checks)
    return {index: _finding(one) for index, one in strong.items()}


def _finding(residual: Residual) -> Finding:
    if (mask := residual.scan.operator.kspace_mask()) is not None:
        return judge_kspace(residual, mask)
    if (trajectory := residual.scan.operator.kspace_trajectory()) is not None:
        return judge_shots(residual, trajectory)
    return residual.judge_image()


def _sinogram_findings(checks: dict[int, SinogramCheck]) -> dict[int, Finding]:
    """The search for a cause is the costly part, so only the least consistent slice has one."""
    suspect = max(checks, key=lambda index: checks[index].coarse.inconsistency)
    on_data = checks[suspect].judge_data()
    if on_data is not None and on_data.level == "poor":
        return {suspect: on_data}
    findings = {index: check.judge_image() for index, check in checks.items()}
    if on_data is not None:
        return {index: one for index, one in findings.items() if one.level == "poor"} or {suspect: on_data}
    return {
        index: replace(one, message=f"the data are consistent with the geometry; {one.message}")
        for index, one in findings.items()
    }
