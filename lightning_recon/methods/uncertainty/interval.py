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

from lightning_recon.methods.uncertainty.replicas import Evidence, fine_detail
from lightning_recon.physics.smoothing import gaussian_blur
from lightning_recon.pretrained.library import SHIPPED

COVERAGE = 0.9
LOCAL_FEATURES, SCAN_FEATURES = 20, 7
"""How many of a plane's features differ from pixel to pixel, and how many that follow them do not."""
_FEATURES, _HIDDEN, _DILATIONS = LOCAL_FEATURES + SCAN_FEATURES, 16, (1, 2, 4)
_REPLICA_EXPONENT = 0.7
"""The network learns a factor on this power of the replicas' local error."""
_FURTHEST = 2.5
"""The limit of a scan's mean features, in standard deviations of those of the training scans."""
_FAINTEST_OBJECT = 0.15
"""The share of the brightness from which a pixel counts as object."""
_LEAST_SHARE, _LEAST_ERROR = 0.03, 1e-5
"""Features level off at that share of the replicas' mean error, and this at that share of the brightness."""


class IntervalModel(nn.Module):
    """A convolutional network spreads the error over the pixels, and a linear model of the mean features sets its size.

    Both saturate, so on a scan unlike any in training the widths still follow the replicas.

    Attributes:
        centre, spread: of each feature over the training pixels.
        scan_spread: of its mean over the training scans.
    """

    centre: Tensor
    spread: Tensor
    scan_spread: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(_FEATURES))
        self.register_buffer("spread", torch.ones(_FEATURES))
        self.register_buffer("scan_spread", torch.ones(_FEATURES))
        self.head, self.tail = nn.Conv2d(_FEATURES, _HIDDEN, 1), nn.Conv2d(_HIDDEN, 1, 1)
        self.layers = nn.ModuleList(
            nn.Conv2d(_HIDDEN, _HIDDEN, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.size = nn.Linear(_FEATURES, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Return the logarithm of each pixel's expected error, but for a term that the whole image shares.

        `features` is `(batch, features, H, W)`, and the result `(batch, H, W)`.
        """
        hidden = self.head((features - self.centre[:, None, None]) / self.spread[:, None, None])
        for layer in self.layers:
            hidden = hidden + layer(F.silu(hidden))
        return self.tail(hidden.tanh())[:, 0] + _REPLICA_EXPONENT * features[:, 0]

    def pattern(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Return the expected errors, at about the replicas' size in the object, and the input of `size`."""
        inside = object_mask(evidence)
        planes, total, count = [], torch.zeros_like(self.centre), inside.sum()
        for features, mask in zip(
            plane_features(evidence), inside.reshape(-1, *inside.shape[-2:]), strict=True
        ):
            planes.append(self(features[None])[0])
            total += (features * mask).sum(dim=(1, 2))
        logarithms = torch.stack(planes).reshape(inside.shape)
        errors = (logarithms - (logarithms * inside).sum() / count).exp() * _mean_error(evidence)
        return errors, ((total / count - self.centre) / self.scan_spread).clamp(-_FURTHEST, _FURTHEST)

    def half_width(self, evidence: Evidence) -> Tensor:
        """Return the half-widths in the image's shape, divided by its brightness."""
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


def object_mask(evidence: Evidence) -> Tensor:
    """Return where the result shows the object. The mask is never empty."""
    magnitude = evidence.image.abs()
    return magnitude >= magnitude.max().clamp(max=_FAINTEST_OBJECT)


def _mean_error(evidence: Evidence) -> float:
    """Return the replicas' root mean square error in the object."""
    inside = object_mask(evidence)
    return max(math.sqrt(float((evidence.errors * inside).sum() / inside.sum())), _LEAST_ERROR)


def plane_features(evidence: Evidence) -> Iterator[Tensor]:
    """Yield each plane's `(features, H, W)`.

    Most are logarithms of local amplitudes over the replicas' mean error. The image's brightness and its signed
    texture follow, and then what the whole scan shares: that error, the noise and the sampling.
    """
    error = _mean_error(evidence)
    noise = max(evidence.noise / error, _LEAST_SHARE)
    shared = evidence.image.new_tensor([math.log(error), math.log(noise), *evidence.sampling])
    maps = (
        evidence.image,
        evidence.errors,
        evidence.complex_errors,
        evidence.residual,
        evidence.replica_residual,
        evidence.put_back,
        evidence.unmeasured,
        evidence.measured_detail,
    )
    planes = (one.reshape(-1, *one.shape[-2:]) for one in maps)
    for image, *powers in zip(*planes, strict=True):
        errors, complex_errors, residual, replica_residual, put_back, unmeasured, measured_detail = powers
        padded = F.pad(image[None], (1, 1, 1, 1), mode="replicate")[0]
        above, below, left, right = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        powers_and_blurs = (
            (errors, (2, 0.7, 6)),
            (complex_errors, (1.5, 5)),
            (((below - above).square() + (right - left).square()) / 4, (0.6, 2, 6)),
            (fine_detail(image).square(), (1, 4)),
            (residual, (1.5, 5)),
            (replica_residual, (5,)),
            (put_back, (2,)),
            (unmeasured, (1, 4)),
            (measured_detail, (1.5, 5)),
        )
        powers = [_blurred(power, pixels) / error**2 for power, blurs in powers_and_blurs for pixels in blurs]
        smooth = _blurred(image, 1.5)
        local = (torch.stack([*powers, smooth.square()]) + _LEAST_SHARE**2).log() / 2
        texture = ((image - smooth) / error).asinh()
        yield torch.cat([local, texture[None], shared[:, None, None].expand(-1, *image.shape)])


def _blurred(plane: Tensor, pixels: float) -> Tensor:
    """Return the plane under a Gaussian of that standard deviation."""
    return gaussian_blur(plane[None], pixels, math.ceil(2.5 * pixels), "replicate")[0]
