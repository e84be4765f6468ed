"""AUTOMAP, with weights that the user has trained for the scan's own sampling."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.needs import ANY_2D_OPERATOR
from lightning_recon.methods.problem import network_modality
from lightning_recon.networks.automap import AutomapNet, measured_values, signature_of
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


def automap_input(scan: Scan, first_image: Tensor) -> tuple[Tensor, float | complex]:
    """Return the measured values of the object at brightness 1, and what they were divided by."""
    unit = unit_of(first_image)
    return measured_values(scan.operator, scan.data / unit), unit


@dataclass(frozen=True)
class Automap(Method):
    """A learned map from the samples straight to a small image. You train it, for one sampling."""

    operators = ANY_2D_OPERATOR
    roles = ("automap",)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        operator, device = scan.operator, scan.data.device
        first = operator.first_image(scan.data)
        network = cast(AutomapNet, library.network("automap", network_modality(first), device))
        trained, (height, width) = network.config, operator.image_shape
        if (height, width) != (trained["height"], trained["width"]):
            raise InputError(
                f"these automap weights fit images of {trained['height']}x{trained['width']} only, and this one "
                f"is {height}x{width}; give a scan of that size, or use another method"
            )
        signature = signature_of(operator, trained["channels"], device)
        if (scale := network.scale_of(signature)) is None:
            raise InputError(
                f"these automap weights are tied to one sampling, of {trained['samples']} values, and this scan's "
                f"{len(signature)} are sampled otherwise; train for it with --model.scan=FILE, or use another method"
            )
        values, unit = automap_input(scan, first)
        return Solution(network(values[None] / scale)[0] * unit)
