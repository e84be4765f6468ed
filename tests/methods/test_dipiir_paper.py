"""DIPIIR as it was published: the iteration, the networks' sinograms and the loss."""

import numpy as np
import pytest
import torch
from scipy.special import pseudo_huber

import lightning_recon as lr
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.dipiir import equilibrium
from lightning_recon.methods.dipiir.missing_data import estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.modules import CganModule
from lightning_recon.networks import base, cgan
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.library import Library
from lightning_recon.pretrained.weights import KEY, Weights
from lightning_recon.priors.denoiser import Denoiser
from tests.objects import error, phantom

IMAGE = phantom(48)


@pytest.mark.parametrize("name", ["dipiir", "dipiir-explicit"])
def test_the_preset_is_algorithm_1_written_out_for_mri(monkeypatch, name):
    monkeypatch.setattr(base, "has_bfloat16", lambda _: False)  # Its rounding is a few percent of the change.
    scan, library = MriProtocol(4, "uniform", snr=30).measure(IMAGE, Frame(), 0), Library()
    result = lr.reconstruct(scan, name, {"preset": "paper", "data_weight": 2})
    weight, sigma = (result.settings[key][0] for key in ("weight", "sigma"))
    missing = estimator_for(Problem.of(scan))
    seen, unseen, completion = scan.operator, missing.operator, missing.improve(None, library)
    denoiser = Denoiser(library.network("image-cgan", "mri", scan.data.device), weight, sigma)
    a = weight / sigma**2
    b = a * 2 / float(unseen.mask.float().mean())

    def sensor(x, d):  # Equation 17 is diagonal in k-space.
        share = b / (1 + b)
        x = seen.adjoint((scan.data + a * seen(x)) / (1 + a)) + unseen.adjoint(
            (share * d + a * unseen(x)) / (share + a)
        )
        return x, (unseen(x) + b * d) / (1 + b)

    agents = (
        sensor,
        lambda x, d: (denoiser.denoise(x, sigma), d),
        lambda x, d: (x, missing.improve(d, library) if name == "dipiir" else (completion + d) / 2),
    )
    mu = torch.tensor([0.45, 0.35, 0.2])[:, None, None, None]
    first = seen.adjoint(scan.data) + unseen.adjoint(completion)
    states = torch.stack([first, unseen(first)]).expand(3, -1, -1, -1)
    for _ in range(4):
        v = 2 * (mu * states).sum(dim=0) - states
        z = 2 * torch.stack([torch.stack(agent(*one)) for agent, one in zip(agents, v, strict=True)]) - v
        states = 0.55 * states + 0.45 * z
    expected = (mu * states).sum(dim=0)[0]
    assert error(result.image - first, expected - first) < 1e-3


@pytest.mark.parametrize(
    ("name", "settings", "weights", "rho"),
    [
        ("dipiir", {}, [0.15, 0.65, 0.2], 0.35),
        ("dipiir-explicit", {"rho": 0.4}, [0.2, 0.6, 0.2], 0.4),
    ],
)
def test_ct_takes_its_own_constants(monkeypatch, name, settings, weights, rho):
    calls, consensus = [], equilibrium.consensus
    monkeypatch.setattr(equilibrium, "consensus", lambda *given: calls.append(given) or consensus(*given))
    scan = CtProtocol(90, 90, snr=50).measure(IMAGE, Frame(), 0)
    result = lr.reconstruct(scan, name, {"preset": "paper"} | settings)
    ((agents, start, *rest),) = calls
    assert ([agent.weight for agent in agents], agents[1].apply.cg_steps, rest) == (weights, 20, [4, rho])
    assert np.ravel(result.settings["rho"]) == [rho]
    assert error(start[0], lr.reconstruct(scan, "completion").image) < 1e-5
    assert error(result.image, IMAGE) < error(start[0], IMAGE)


def test_the_paper_has_no_constants_for_a_blur():
    blur = lr.Blur(IMAGE.shape, np.ones((3, 3)) / 9)
    with pytest.raises(lr.InputError, match="CT and MRI only"):
        lr.reconstruct(lr.Scan(blur(IMAGE), blur), "dipiir", {"preset": "paper"})


def write_weights(module, folder):
    module.network.least_share.fill_(0.5)
    (folder / "paper.safetensors").write_bytes(Weights.of(module.network, "completion", "ct", {}).to_bytes())


@pytest.fixture(scope="module")
def sinogram_module():
    return CganModule("sinogram", preset="paper")


def test_the_paper_generator_trains_on_720_views(sinogram_module):
    example = Example(IMAGE, None, "ct", Sampling(views=360, arc=90, snr=None), Frame(), 0)
    pair = sinogram_module.preparer()(example)
    whole = example.scan().operator.with_angles(np.arange(720) * np.pi / 720)(IMAGE)
    assert error(pair.real[0] / pair.real.norm(), whole / whole.norm()) < 1e-3
    assert pair.uncertainty[0, :360].max() < 1e-3 < pair.uncertainty[0, 360:].min()


@pytest.mark.parametrize(("own_grid", "seen", "views"), [(True, (768, 1024), 720), (False, (224, 128), 450)])
def test_weights_get_the_sinograms_that_they_were_trained_on(monkeypatch, tmp_path, own_grid, seen, views):
    """A checkpoint without a grid is an earlier release's. The convolutions are left out, as they take seconds."""
    shapes = []
    monkeypatch.setattr(cgan.StridedUNet, "__init__", lambda self, *_: torch.nn.Module.__init__(self))
    monkeypatch.setattr(cgan.StridedUNet, "forward", lambda _, x: shapes.append(x.shape[-2:]) or 0 * x[:, :1])
    module = CganModule("sinogram", preset="paper")
    config = {"domain": "sinogram", "preset": "paper"} | ({"grid": [720, 1024]} if own_grid else {})
    module.on_load_checkpoint({KEY: {"format": 1, "role": "completion", "modality": "ct", "config": config}})
    write_weights(module, tmp_path)

    beam = lr.ParallelBeam(16, np.arange(360) * np.pi / 720, 1024, det_spacing=1 / 40)
    scan = lr.Scan(beam(phantom(16)), beam, noise=0.01)
    completed = lr.reconstruct(scan, "completion", weights=tmp_path).completed
    assert (shapes, completed.data.shape) == ([seen], (views, 1024))
    if own_grid:
        assert completed.operator.angles == pytest.approx(np.arange(720) * np.pi / 720, abs=1e-6)


def test_a_paper_completion_works_beside_the_shipped_enhancement(tmp_path, sinogram_module):
    write_weights(sinogram_module, tmp_path)
    scan = CtProtocol(180, 90, snr=50).measure(IMAGE, Frame(), 0)
    result = lr.reconstruct(scan, "dipiir", {"iterations": 3}, weights=tmp_path)
    assert len(result.completed.data) == 360
    assert error(result.image, IMAGE) < 0.6 * error(scan.operator.direct(scan.data), IMAGE)


def test_the_paper_kspace_loss_is_scipys_pseudo_huber():
    errors = 3 * torch.randn(50, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    with torch.device("meta"):
        module = CganModule("kspace", modality="mri", preset="paper")
    assert float(module.pixel_error(errors)) == pytest.approx(
        pseudo_huber(2, errors.abs().numpy()).mean(), 1e-5
    )
