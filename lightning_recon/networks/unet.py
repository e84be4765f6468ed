"""U-Nets that turn a direct reconstruction into a clean image."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import Network, fast_math, from_channels, pad_to_multiple, to_channels
from lightning_recon.networks.resunet import ResUNet
from lightning_recon.networks.wavresnet import WavResNet

PRESETS = ("compact", "paper", "fbpconvnet", "wavresnet")
COMPACT_WIDTHS = (32, 64, 96, 128)


class ClassicUNet(nn.Module):
    """Max pooling down, transposed convolutions up, and concatenated skips (Ronneberger et al., 2015)."""

    def __init__(self, channels: int, widths: Sequence[int], batch_norm: bool, last_kernel: int) -> None:
        super().__init__()

        def activated(layer: nn.Conv2d | nn.ConvTranspose2d) -> nn.Sequential:
            nn.init.kaiming_normal_(layer.weight)
            return nn.Sequential(layer, *[nn.BatchNorm2d(layer.out_channels)] * batch_norm, nn.ReLU())

        def stack(*sizes: int) -> nn.Sequential:
            return nn.Sequential(*(activated(nn.Conv2d(a, b, 3, padding=1)) for a, b in pairwise(sizes)))

        self.encoder = nn.ModuleList(
            [stack(channels, *[widths[0]] * 3), *(stack(a, b, b) for a, b in pairwise(widths))]
        )
        self.ups = nn.ModuleList(activated(nn.ConvTranspose2d(a, b, 2, 2)) for a, b in pairwise(widths[::-1]))
        self.decoder = nn.ModuleList(stack(2 * width, width, width) for width in widths[-2::-1])
        self.tail = nn.Conv2d(widths[0], channels, last_kernel, padding=last_kernel // 2)
        # A final ReLU that starts out negative would never learn.
        nn.init.zeros_(self.tail.weight)
        nn.init.constant_(self.tail.bias, 0.01)  # type: ignore[arg-type]

    def forward(self, features: Tensor) -> Tensor:
        height, width = features.shape[-2:]
        x, skips = self.encoder[0](pad_to_multiple(features, 2 ** len(self.ups))), []
        for stage in self.encoder[1:]:
            skips.append(x)
            x = stage(F.max_pool2d(x, 2))
        for up, stage in zip(self.ups, self.decoder, strict=True):
            x = stage(torch.cat([skips.pop(), up(x)], dim=1))
        return self.tail(x)[..., :height, :width]


class UNet(Network):
    """Takes and gives `(B, H, W)` images of brightness 1.

    Args:
        channels: 1 for real images, 2 for complex ones.
        preset: `paper` is appendix A of the MRI paper, `fbpconvnet` follows Jin et al. (2017), `wavresnet`
            works on wavelet bands, and `compact` trains on a CPU. All but `paper` learn the change to the input.
    """

    def __init__(self, channels: int, preset: str) -> None:
        super().__init__(channels=channels, preset=preset)
        self.residual = preset != "paper"
        self.body: nn.Module
        if preset == "compact":
            self.body = ResUNet(channels, channels, COMPACT_WIDTHS, blocks=1)
        elif preset == "wavresnet":
            self.body = WavResNet(channels)
        elif preset == "paper":
            self.body = ClassicUNet(channels, (64, 128, 256), batch_norm=False, last_kernel=3)
        else:
            self.body = ClassicUNet(channels, (64, 128, 256, 512, 1024), batch_norm=True, last_kernel=1)

    def forward(self, images: Tensor) -> Tensor:
        with fast_math(images.device):
            output = self.body(to_channels(images))
        output = from_channels(output.float())
        if self.residual:
            return images + output
        return output if output.is_complex() else output.relu()
