"""From the evidence on a result to the half-width of each pixel's interval.

The replicas' errors are too small, because the result is smoother than the object. A small model corrects them.
`python -m benchmarks.uncertainty_calibration` fits it to the true errors of training scans.
"""

import json
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.methods.uncertainty.replicas import Evidence
from lightning_recon.pretrained.library import SHIPPED

COVERAGE = 0.9
_FEATURES, _HIDDEN = 17, 16
_FURTHEST = 2.0
"""In standard deviations of the training features."""
_FAINTEST_OBJECT = 0.15
"""Over the brightness."""
_LEAST_SHARE, _LEAST_ERROR = 0.03, 1e-5
"""Features level off at that share of the replicas' mean error, and this at that share of the brightness."""


class IntervalModel(nn.Module):
    """A network spreads the error over the pixels, and a linear model of the mean features sets its size.

    Both saturate, so on a scan unlike any in training the size still follows the replicas.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(_FEATURES))
        self.register_buffer("spread", torch.ones(_FEATURES))
        self.hidden, self.output = nn.Linear(_FEATURES, _HIDDEN), nn.Linear(_HIDDEN, 1)
        self.size = nn.Linear(_FEATURES, 1)

    def standardised(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.spread

    def forward(self, features: Tensor) -> Tensor:
        """Return the logarithm of each pixel's expected error, but for a term that the whole image shares."""
        return self.output(self.hidden(self.standardised(features)).tanh())[..., 0] + features[..., 0] / 2

    def pattern(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Return the expected errors, at the replicas' size in the object, and what `size` takes."""
        inside, error = _object(evidence), _mean_error(evidence)
        planes, total, count = [], torch.zeros_like(self.centre), inside.sum()
        for features, mask in zip(
            plane_features(evidence), inside.reshape(-1, *inside.shape[-2:]), strict=True
        ):
            planes.append(self(features).exp())
            total += (features * mask[..., None]).sum(dim=(0, 1))
        errors = torch.stack(planes).reshape(inside.shape)
        errors = errors * (error / ((errors.square() * inside).sum() / count).sqrt())
        return errors, self.standardised(total / count).clamp(-_FURTHEST, _FURTHEST)

    def half_width(self, evidence: Evidence) -> Tensor:
        """Return the half-widths in the image's shape, over its brightness."""
        errors, summary = self.pattern(evidence)
        return errors * self.size(summary).exp()


def calibration_path(modality: str) -> Path:
    return SHIPPED / f"interval-{modality}.json"


@cache
def shipped_model(modality: str, device: torch.device) -> IntervalModel:
    """Return the calibrated model for ct or mri."""
    stored = json.loads(calibration_path(modality).read_text("utf-8"))["tensors"]
    with torch.device("meta"):  # Drawing first weights would use up the caller's random numbers.
        model = IntervalModel()
    model.load_state_dict({name: torch.tensor(values) for name, values in stored.items()}, assign=True)
    return model.requires_grad_(False).to(device)


def _object(evidence: Evidence) -> Tensor:
    """Return a mask that is never empty."""
    magnitude = evidence.image.abs()
    return magnitude >= magnitude.max().clamp(max=_FAINTEST_OBJECT)


def _mean_error(evidence: Evidence) -> float:
    """Return the replicas' root mean square error in the object."""
    inside = _object(evidence)
    return max(math.sqrt(float((evidence.errors * inside).sum() / inside.sum())), _LEAST_ERROR)


def plane_features(evidence: Evidence) -> Iterator[Tensor]:
    """Yield each plane's `(H, W, features)`.

    They are logarithms: of local amplitudes over the replicas' mean error, then of the image, that error and the noise.
    """
    error = _mean_error(evidence)
    maps = (
        evidence.image,
        evidence.errors,
        evidence.complex_errors,
        evidence.residual,
        evidence.replica_residual,
        evidence.put_back,
    )
    planes = (one.reshape(-1, *one.shape[-2:]) for one in maps)
    for image, errors, complex_errors, residual, replica_residual, put_back in zip(*planes, strict=True):
        padded = F.pad(image[None], (1, 1, 1, 1), mode="replicate")[0]
        above, below, left, right = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        edges = ((below - above).square() + (right - left).square()) / 4
        detail = (image - (above + below + left + right) / 4).square()
        powers_and_blurs = (
            (errors, (2, 0.7, 6)),
            (complex_errors, (1.5, 5)),
            (edges, (0.6, 2, 6)),
            (detail, (1, 4)),
            (residual, (1.5, 5)),
            (replica_residual, (5,)),
            (put_back, (2,)),
        )
        powers = [_blurred(power, pixels) / error**2 for power, blurs in powers_and_blurs for pixels in blurs]
        local = (torch.stack([*powers, _blurred(image, 1).square()]) + _LEAST_SHARE**2).log() / 2
        overall = image.new_tensor([error, max(evidence.noise, _LEAST_SHARE * error) / error]).log()
        yield torch.cat([local, overall[:, None, None].expand(-1, *image.shape)]).permute(1, 2, 0)


def _blurred(plane: Tensor, pixels: float) -> Tensor:
    """Return the plane under a Gaussian of that standard deviation."""
    reach = math.ceil(2.5 * pixels)
    weights = [math.exp(-((shift / pixels) ** 2) / 2) for shift in range(-reach, reach + 1)]
    result, total = F.pad(plane[None], [reach] * 4, mode="replicate")[0], sum(weights)
    for axis, side in enumerate(plane.shape):
        source, result = result, torch.zeros_like(result.narrow(axis, 0, side))
        for shift, weight in enumerate(weights):
            result.add_(source.narrow(axis, shift, side), alpha=weight / total)
    return result
