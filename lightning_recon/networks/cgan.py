"""The data-domain generator and the discriminator of DIPIIR's conditional GANs."""

import copy
from contextlib import nullcontext
from itertools import pairwise

import torch
from torch import Tensor, nn

from lightning_recon.networks.base import (
    Network,
    fast_layout,
    fast_math,
    from_channels,
    pad_to_multiple,
    to_channels,
)
from lightning_recon.networks.resunet import ResUNet
from lightning_recon.networks.unet import COMPACT_WIDTHS
from lightning_recon.physics.ct.rebin import standard_beam, wrap_views
from lightning_recon.physics.mri.fourier import to_image, to_kspace

_WRAPPED_VIEWS = 22
"""With 180 views this makes 224 rows, which every level of the compact network divides."""
_WRAPPED_PAPER_VIEWS = 24
"""With 720 views this makes 768 rows, which all six levels of the paper's network divide."""
WEDGE_GRID = (180, 128)
"""The views, and at most the bins, of a standard sinogram that lacks a wedge. Others have more views."""
_MEASURED_CHANGE, _MISSING_CHANGE = 0.03, 0.3
"""The usual size of the change to a measured sample, and how much larger it is far from any. Weights expect these."""
Grid = tuple[int, int]
PAPER_GRID = (720, 1024)
"""The views and bins of the paper's sinograms."""
_NEARLY_MEASURED = 0.2
"""The uncertainty about a view 2 degrees from the nearest measured one."""
_LEAST_BFLOAT16_SIDE = 64
"""The training patches' side. On smaller inputs (seen at 36) a CPU's bfloat16 convolution gives the
discriminator's last layer NaN gradients at random."""


def kspace_weights(like: Tensor) -> Tensor:
    """Rise with the frequency (Han et al., 2020), so that k-space's centre does not outweigh all else."""
    rows, columns = ((torch.arange(n, device=like.device) - n // 2) / n for n in like.shape[-2:])
    return 0.5 + 4 * torch.hypot(rows[:, None], columns)


class StridedUNet(nn.Module):
    """The paper's: six levels of 7x7 convolutions with stride 2, batch norm and ELU."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        widths = (32, 64, 128, 256, 256, 256)

        def activated(layer: nn.Conv2d | nn.ConvTranspose2d) -> nn.Sequential:
            return nn.Sequential(layer, nn.BatchNorm2d(layer.out_channels), nn.ELU())

        self.downs = nn.ModuleList(
            activated(nn.Conv2d(a, b, 7, 2, 3)) for a, b in pairwise((inputs, *widths))
        )
        sizes = [(a if level == 0 else 2 * a, b) for level, (a, b) in enumerate(pairwise(widths[::-1]))]
        self.ups = nn.ModuleList(activated(nn.ConvTranspose2d(a, b, 7, 2, 3, 1)) for a, b in sizes)
        self.tail = nn.ConvTranspose2d(2 * widths[0], outputs, 7, 2, 3, 1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        height, width = features.shape[-2:]
        # Batch norm needs more than one value at the deepest level.
        x, skips = pad_to_multiple(features, 64 if max(height, width) > 64 else 128), []
        for down in self.downs:
            skips.append(x := down(x))
        for up, skip in zip(self.ups, skips[-2::-1], strict=True):
            x = torch.cat([up(x), skip], dim=1)
        return self.tail(x)[..., :height, :width]


class DataGenerator(Network):
    """Improves `(B, H, W)` standard sinograms or k-space, scaled to an object of size 1.

    Args:
        domain: sinogram or kspace.
        preset: `paper` convolves the sinogram or weighted two-channel k-space, which needs a very wide view.
            `compact` convolves the image that k-space or a sinogram with a wedge stands for, where the same
            structure is local, and transforms the change back.
        body: a module to use in place of the preset's convolutions.
        grid: the views, and at most the bins, of every standard sinogram that it sees. By default they follow
            from whether the scan lacks a wedge.

    Attributes:
        least_share: the smallest measured share of the data that it was trained on.
    """

    least_share: Tensor

    def __init__(
        self, domain: str, preset: str, body: nn.Module | None = None, grid: Grid | None = None
    ) -> None:
        super().__init__(domain=domain, preset=preset, **({} if grid is None else {"grid": list(grid)}))
        outputs = 2 if domain == "kspace" else 1
        self.body = body or (
            StridedUNet(2, outputs) if preset == "paper" else ResUNet(2, outputs, COMPACT_WIDTHS, blocks=1)
        )
        if (domain, preset) == ("sinogram", "compact"):
            self.wedge = copy.deepcopy(body) or ResUNet(2, 1, COMPACT_WIDTHS, blocks=1)
        self.register_buffer("least_share", torch.ones(()))

    @property
    def grid(self) -> Grid | None:
        return tuple(self.config["grid"]) if "grid" in self.config else None

    def forward(self, data: Tensor, uncertainty: Tensor) -> Tensor:
        """`uncertainty` is 0 on measured samples and rises to 1 away from them."""
        if hasattr(self, "wedge") and data.shape[-2] == WEDGE_GRID[0]:
            beam, bins = standard_beam(*data.shape[-2:]), data.shape[-1]
            images = beam.fbp(torch.stack([data, data * (uncertainty < _NEARLY_MEASURED)], dim=1)) * bins
            return data + beam(self._run(images, self.wedge)) / bins
        if self.config["domain"] == "sinogram":
            margin = min(_WRAPPED_PAPER_VIEWS if self.grid else _WRAPPED_VIEWS, data.shape[-2])
            change = self._run(wrap_views(torch.stack([data, uncertainty], dim=1), margin))[:, margin:-margin]
            return data + change * (_MEASURED_CHANGE + _MISSING_CHANGE * uncertainty)
        if self.config["preset"] == "compact":
            return data + uncertainty * to_kspace(self._run(to_channels(to_image(data))))
        return data + uncertainty * self._run(to_channels(data * kspace_weights(data))) / kspace_weights(data)

    def _run(self, features: Tensor, body: nn.Module | None = None) -> Tensor:
        with fast_math(features.device):
            change = (body or self.body)(features)
        return from_channels(change.float())


class Discriminator(nn.Module):
    """Five strided convolutions and a linear layer: is the candidate the true partner of the input?"""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        sizes = (2 * channels, width, width, 2 * width, 4 * width, 4 * width)
        layers = (part for a, b in pairwise(sizes) for part in (nn.Conv2d(a, b, 3, 2, 1), nn.LeakyReLU(0.2)))
        self.layers = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(sizes[-1], 1))

    def forward(self, given: Tensor, candidate: Tensor) -> Tensor:
        features = torch.cat([to_channels(given), to_channels(candidate)], dim=1)
        small = min(features.shape[-2:]) < _LEAST_BFLOAT16_SIDE
        with nullcontext() if small else fast_math(features.device):
            return self.layers(fast_layout(features)).float()
