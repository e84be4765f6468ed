"""Whether an image explains its measurements, in words."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.coils import calibrated
from lightning_recon.physics.scan import Scan

_GOOD, _FAIR = 1.5, 3.0
"""Limits on the residual over the noise."""


@dataclass(frozen=True)
class FitCheck:
    """`level` is good, fair, poor or unchecked."""

    level: str
    verdict: str
    details: list[str]


def examine(scan: Scan, estimate: Tensor, estimates: dict[str, Any]) -> tuple[Tensor, FitCheck]:
    """One slice's residual and its check, given what the method recorded for it."""
    if not scan.data.any():
        return scan.data, FitCheck("good", "This slice holds no signal.", [])
    if scan.coils and "misfit" not in estimates:
        return 0 * scan.data, FitCheck(
            "unchecked", "This method combines the coils in its own way, so its fit is not checked.", []
        )
    scan = calibrated(scan)
    return scan.data - scan.operator(estimate), _judge(
        Problem.of(scan, estimates.get("noise")), estimate, estimates
    )


def _judge(problem: Problem, estimate: Tensor, estimates: dict[str, Any]) -> FitCheck:
    ratio = problem.term.misfit(estimate) / problem.noise
    details = [f"The residual is {ratio:.2f} times the noise level of {problem.noise:.3g}."]
    if estimates.get("picked"):
        details.insert(0, f"auto picked {estimates['picked']}: {estimates['reason']}.")
    if estimates.get("held_out_tv") is not None:
        network, tv = (estimates[f"held_out_{name}"] / problem.noise for name in ("cascade", "tv"))
        details.append(
            f"On held-out data the network's error is {network:.2f} times the noise, and TV's {tv:.2f}."
        )
    if ratio <= _GOOD:
        return FitCheck("good", "The image explains the measurements down to their noise.", details)
    if ratio <= _FAIR:
        return FitCheck(
            "fair", "The image leaves some of the signal unexplained, so fine detail may be lost.", details
        )
    return FitCheck(
        "poor", "The image does not fit the measurements. Check the geometry, or try another method.", details
    )
