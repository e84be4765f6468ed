"""Training examples measured by one given operator, in place of the geometry that their sampling draws."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError
from lightning_recon.networks.base import from_channels, to_channels
from lightning_recon.physics.checks import check_before_solving, require_shapes
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.linear_algebra import root_mean_square, single_precision
from lightning_recon.physics.noise import LEAST_RELATIVE_NOISE, add_gaussian
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.probing import image_dtype
from lightning_recon.physics.scan import Scan


class FixedOperator:
    """Measures examples on the CPU, with white noise at their sampling's `snr`.

    Attributes:
        modality: whose networks suit the operator: mri if its images are complex, and otherwise ct.
    """

    def __init__(self, operator: Operator) -> None:
        require_shapes(operator)
        if len(operator.image_shape) != 2:
            raise InputError(
                f"{type(operator).__name__} takes volumes, and training takes slices; give a 2-D operator"
            )
        is_complex = operator.complex_valued or image_dtype(operator, CPU).is_complex
        dtype = torch.complex64 if is_complex else torch.float32
        data = single_precision(operator(torch.ones(tuple(operator.image_shape), dtype=dtype)))
        check_before_solving(operator, data)
        self.operator, self.measured = operator, operator.measured_entries(CPU)
        self.modality = "mri" if operator.adjoint(data).is_complex() else "ct"

    def __call__(self, example: Example) -> tuple[Scan, Tensor]:
        """Return the scan, and the true image at the operator's size."""
        protocol = example.protocol
        if getattr(protocol, "photons", None) is not None:
            raise InputError("a fixed operator takes white noise only; set the sampling's snr, not photons")
        truth = self.fitted(example.image)
        measured = truth if example.low_dose is None else self.fitted(example.low_dose)
        scan = Scan(self.operator(measured).detach(), self.operator)
        data, snr = scan.data, getattr(protocol, "snr", None)
        if snr is not None:
            data = add_gaussian(data, snr, np.random.default_rng(example.seed), self.measured)
        share = 1.0 if self.measured is None else float(self.measured.float().mean())
        noise = max(root_mean_square(data - scan.data), LEAST_RELATIVE_NOISE * root_mean_square(data))
        return replace(scan, data=data, noise=noise / share**0.5 or 1.0), truth

    def fitted(self, image: Tensor) -> Tensor:
        """Return the image at the operator's size, and real or complex as that takes it."""
        image, shape = image.cpu(), tuple(self.operator.image_shape)
        if self.modality == "mri":
            image = image.to(torch.complex64)
        elif image.is_complex():
            image = image.abs()
        if image.shape == shape:
            return image
        return from_channels(F.interpolate(to_channels(image[None]), shape, mode="bilinear", antialias=True))[
            0
        ]
