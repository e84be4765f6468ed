"""The verdict on Poisson counts. A single sample is mostly noise, so sums over blocks of them are compared too."""

import math

import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.emission.subsets import has_negative_counts, ordered_subsets, usual_subset_count
from lightning_recon.methods.fit.residual import NEAR_NOISE, SMALL, Finding, Residual
from lightning_recon.methods.needs import EMISSION, has_view_subsets
from lightning_recon.physics.emission.counts import count_size, variance_over_mean
from lightning_recon.physics.scan import Scan
from lightning_recon.solvers.em import expectation_maximisation, uniform_image

_BLOCKS = 24
"""Along the views, and along the detector."""
_CHANCE = 1.5
"""The squared residual of that many blocks stays below this many times its mean."""
_TRIAL_UPDATES, _UNEXPLAINED = 48, 0.05
"""The model fails if the blocks still differ by this share of the signal after that many updates of EM."""


def holds_counts(residual: Residual) -> bool:
    """Whether the scan is a sinogram of emissions: by its operator, or because EM was run on whole counts."""
    scan = residual.scan
    if EMISSION.lack(scan.operator) is None:
        return not has_negative_counts(scan)
    is_sinogram = has_view_subsets(scan.operator) and scan.data.ndim == 2
    return is_sinogram and "deviance" in residual.solution.history and count_size(scan.data) is not None


def judge_counts(residual: Residual) -> Finding:
    """Return the finding on one slice. If the image does not explain the counts, EM shows whether any does."""
    scan = residual.scan
    used = 1 if scan.weights is None else scan.weights > 0
    counts = residual.data * used
    size = variance_over_mean(counts)
    share = _beyond_noise(residual.values * used, counts, size)
    if share > SMALL and (left := min(share, _left_by_em(scan, used, size))) > SMALL:
        is_poor = left > _UNEXPLAINED
        return Finding(
            "poor" if is_poor else "fair",
            "geometry" if is_poor else "model",
            f"no activity explains {left:.1%} of the counts, beyond their noise; check the angles, the axis, the "
            "image's size and the attenuation map.",
        )
    is_near_noise = _squares(residual.values * used) <= NEAR_NOISE**2 * size * float(counts.sum())
    if is_near_noise and share <= _UNEXPLAINED:
        amount = f"{residual.share:.1%} of the signal"
        return Finding("good", "", f"the image explains the counts down to their Poisson noise ({amount}).")
    if (finding := residual.judge_image()).level != "good" or share <= _UNEXPLAINED:
        return finding
    return Finding(
        "fair",
        "",
        f"the image leaves {share:.1%} of the counts unexplained beyond their noise, so it may lack detail.",
    )


def _left_by_em(scan: Scan, used: Tensor | int, size: float) -> float:
    """Return `_beyond_noise` for an image that only tries to fit the counts."""
    subsets = ordered_subsets(scan, usual_subset_count(scan))
    image, _ = expectation_maximisation(subsets, uniform_image(subsets), _TRIAL_UPDATES // len(subsets))
    return _beyond_noise((scan.data - scan.operator(image)) * used, scan.data * used, size)


def _beyond_noise(residual: Tensor, counts: Tensor, size: float) -> float:
    """Return the part of the blocks' residual that noise does not account for, over their signal."""
    block = [math.ceil(side / _BLOCKS) for side in counts.shape]
    left, signal = (
        F.avg_pool2d(one[None], block, ceil_mode=True, divisor_override=1) for one in (residual, counts)
    )
    excess = _squares(left) - _CHANCE * size * float(counts.sum())
    return math.sqrt(max(excess, 0) / (_squares(signal) or 1.0))


def _squares(values: Tensor) -> float:
    return float(values.double().square().sum())
