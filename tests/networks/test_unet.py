import pytest
import torch
from torch import nn

import lightning_recon as lr
from lightning_recon.networks.unet import PRESETS, UNet
from tests.objects import error, phantom, small_scan


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_any_size(preset, dtype):
    output = UNet(2 if dtype.is_complex else 1, preset).eval()(torch.randn(1, 33, 47, dtype=dtype))
    assert (output.shape, output.dtype) == ((1, 33, 47), dtype)


def test_paper_preset_is_appendix_a():
    body = UNet(1, "paper").body

    def layers(part):
        return [
            (m.in_channels, m.out_channels)
            for m in part.modules()
            if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)
        ]

    assert layers(body.encoder) == [
        (1, 64),
        (64, 64),
        (64, 64),
        (64, 128),
        (128, 128),
        (128, 256),
        (256, 256),
    ]
    assert layers(body.ups) == [(256, 128), (128, 64)]
    assert layers(body.decoder) + layers(body.tail) == [(256, 128), (128, 128), (128, 64), (64, 64), (64, 1)]


@pytest.mark.parametrize("method", ["unet", "cascade"])
def test_mr_networks_follow_phase_and_direction(method):
    scan = small_scan("mri", phantom(64)[:56])
    turned = lr.Scan(1j * scan.data.T, lr.CartesianFourier(scan.operator.mask.T))
    assert error(lr.reconstruct(turned, method).image, 1j * lr.reconstruct(scan, method).image.T) < 0.03
