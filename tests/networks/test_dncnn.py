import pytest
import torch
from torch import nn

from lightning_recon.networks.base import fast_math
from lightning_recon.networks.dncnn import PRESETS, DnCNN
from lightning_recon.networks.muon import Muon, orthogonalise
from lightning_recon.pretrained.library import Library
from tests.objects import error, phantom


def test_paper_preset_is_appendix_b():
    network = DnCNN(1, **PRESETS["paper"])
    widths = [layer.out_channels for layer in network.modules() if isinstance(layer, nn.Conv2d)]
    assert widths == [32] * 16 + [1]
    assert network(-torch.ones(1, 8, 8), 0.1).min() == 0


@pytest.mark.parametrize("modality", ["ct", "mri"])
@pytest.mark.parametrize("scale", [1e-5, 1e3])
def test_shipped_denoisers_remove_noise_at_any_size_and_scale(modality, scale):
    torch.manual_seed(0)
    clean = scale * phantom(128)[None, 30:63, 40:87].to(
        torch.complex64 if modality == "mri" else torch.float32
    )
    noisy = clean + 0.1 * scale * torch.randn_like(clean)
    network = Library().network("denoiser", modality, torch.device("cpu"))
    assert error(network(noisy, 0.1 * scale), clean) < error(noisy, clean) / 2


@pytest.mark.parametrize("shape", [(2, 20, 60), (2, 60, 20)])
def test_orthogonalise_flattens_the_spectrum(shape):
    torch.manual_seed(0)
    values = torch.linalg.svdvals(orthogonalise(torch.randn(shape) * torch.linspace(0.2, 3, shape[-1])))
    assert 0.6 < values.min() < values.max() < 1.25


def test_muon_is_adam_on_narrow_layers():
    torch.manual_seed(0)
    ours, theirs = nn.Linear(3, 2), nn.Linear(3, 2)
    theirs.load_state_dict(ours.state_dict())
    for layer, optimizer in (
        (ours, Muon(ours, 0.05)),
        (theirs, torch.optim.Adam(theirs.parameters(), 0.01, (0.9, 0.99))),
    ):
        for _ in range(10):
            optimizer.zero_grad()
            layer(torch.eye(3)).square().sum().backward()
            optimizer.step()
    assert torch.allclose(ours.weight, theirs.weight, atol=1e-5)


def test_fast_math_sees_updated_weights_inside_another_autocast():
    layer, x = nn.Linear(4, 1, bias=False), torch.ones(1, 4)
    with torch.autocast("cpu", enabled=False):
        for value in (1.0, 2.0):
            nn.init.constant_(layer.weight, value)
            with fast_math(x.device):
                assert layer(x).item() == 4 * value
