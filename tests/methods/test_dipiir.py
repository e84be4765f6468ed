import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

import lightning_recon as lr
from lightning_recon.methods.dipiir.missing_data import estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.modules import CganModule
from lightning_recon.physics.ct.rebin import wrap_views
from lightning_recon.physics.mri.fourier import to_kspace
from lightning_recon.physics.mri.sense import WrappedSense
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.library import Library
from tests.objects import coil_maps, error, half_turn, phantom

IMAGE = phantom(72)[3:-4]
LIMITED = [
    CtProtocol(90, 90, snr=50),
    CtProtocol(50, 100, start=217, snr=50),
    CtProtocol(90, 110, start=300, fan=(200, 90)),
]


@pytest.mark.parametrize("protocol", LIMITED)
def test_the_standard_grid_is_a_parallel_sinogram_and_maps_back(protocol):
    missing = estimator_for(Problem.of(protocol.measure(IMAGE, Frame(), 0)))
    grid, standard = missing.grid, missing.target(IMAGE) * missing.unit
    parallel = lr.ParallelBeam(IMAGE.shape, grid.angles, len(grid.distances), np.diff(grid.distances)[0])
    assert error(standard, parallel(IMAGE)) < 0.02
    assert error(grid.scatter(missing.operator.geometry, standard), missing.operator(IMAGE)) < 0.03


def test_periodic_padding_is_the_true_continuation():
    beam = lr.ParallelBeam(IMAGE.shape, half_turn(20))
    assert error(wrap_views(beam(IMAGE), 3), beam.with_angles(np.arange(-3, 23) * np.pi / 20)(IMAGE)) < 1e-4


@pytest.mark.parametrize("name", ["completion", "pnp-mbir", "dice", "dipiir-explicit", "dipiir"])
@pytest.mark.parametrize("protocol", [*LIMITED[1:], MriProtocol(4, "uniform")])
def test_returns_the_measurements_completed(name, protocol):
    scan = protocol.measure(IMAGE, Frame(), 0)
    result = lr.reconstruct(scan, name, {} if name == "completion" else {"iterations": 15})
    assert error(result.image, IMAGE) < error(scan.operator.direct(scan.data), IMAGE)
    assert result.completed.operator.is_complete
    assert error(result.completed.data, result.completed.operator(IMAGE)) < 0.35
    measured = (
        result.completed.data * scan.operator.mask
        if scan.data.is_complex()
        else result.completed.data[: len(scan.data)]
    )
    assert torch.equal(measured, scan.data)


@pytest.mark.parametrize(
    ("protocol", "command"),
    [(CtProtocol(40, 40), "train-sinogram-cgan"), (MriProtocol(20), "train-kspace-cgan")],
)
def test_beyond_the_weights_the_training_command_is_named(protocol, command):
    with pytest.raises(lr.InputError, match=command):
        lr.reconstruct(protocol.measure(IMAGE, Frame(), 0), "dipiir")


def test_blur_is_scipys():
    kernel = np.arange(15.0).reshape(3, 5)
    assert (
        error(
            lr.Blur(IMAGE.shape, kernel, 3)(IMAGE),
            ndimage.convolve(IMAGE.numpy(), kernel, mode="wrap")[::3, ::3],
        )
        < 1e-5
    )


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("prior", ["network", "tv"])
def test_deblurring_and_super_resolution(factor, prior):
    torch.manual_seed(0)
    blur = lr.Blur(IMAGE.shape, np.ones((5, 5)) / 25, factor)
    data = blur(IMAGE) + 0.01 * torch.randn(blur.data_shape)
    result = lr.reconstruct(lr.Scan(data, blur), "dipiir", {"prior": prior})
    assert error(result.image, IMAGE) < 0.7 * error(blur.direct(data), IMAGE)
    assert result.completed.data.shape == IMAGE.shape


@pytest.mark.parametrize(
    ("domain", "modality", "kernel", "layers"),
    [("sinogram", "ct", 7, 12), ("kspace", "mri", 7, 12), ("image", "ct", 5, 16)],
)
def test_paper_presets(domain, modality, kernel, layers):
    network = CganModule(domain, modality=modality, preset="paper").network
    assert [m.kernel_size[0] for m in network.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)] == [
        kernel
    ] * layers
    given = torch.randn(1, 33, 47, dtype=torch.complex64 if modality == "mri" else torch.float32)
    assert network(given, 0.1 if domain == "image" else torch.ones(1, 33, 47)).shape == given.shape


@pytest.mark.parametrize("transposed", [False, True])
def test_several_coils_are_completed_better_than_by_sense_and_keep_their_samples(transposed):
    mask = MriProtocol(4, "uniform", 0.2).sampled(IMAGE.shape, 0)
    image, maps = IMAGE, coil_maps(IMAGE.shape)[:3]
    if transposed:
        image, maps, mask = image.T, maps.mT, mask.T
    full, sense = to_kspace(maps * image), lr.Sense(mask, maps / maps.norm(dim=0))
    image = image * maps.norm(dim=0)
    noise = 0.01 * torch.randn(full.shape, dtype=full.dtype, generator=torch.Generator().manual_seed(0))
    scan = lr.Scan(full + noise, sense)
    result, linear = (lr.reconstruct(scan, name) for name in ("completion", "sense"))
    assert torch.equal(result.completed.data * mask, scan.data)
    by_sense = scan.data + sense.with_mask(~mask)(linear.image)
    assert error(result.completed.data, full) < min(error(by_sense, full), error(scan.data, full))
    assert error(result.image, image) < error(linear.image, image)


@pytest.mark.parametrize("role", ["completion", "enhancement"])
def test_two_sets_of_maps_each_get_the_generators_estimate(role):
    """Each set is seen by a coil of its own, so the scan is two single-coil ones."""
    mask, library = MriProtocol(4, "uniform").sampled(IMAGE.shape, 0), Library()
    one = lr.CartesianFourier(mask)
    two = WrappedSense(mask, torch.eye(2, dtype=torch.complex64)[..., None, None].expand(2, 2, *IMAGE.shape))
    alone = estimator_for(Problem.of(lr.Scan(one(IMAGE), one)))
    both = estimator_for(Problem.of(lr.Scan(two(torch.cat([IMAGE, IMAGE])), two)))
    given = None if role == "completion" else alone.improve(None, library)
    made = both.improve(None if given is None else torch.stack([given, given]), library)
    expected = alone.improve(given, library) - (0 if given is None else given)
    assert max(error(coil - (0 if given is None else given), expected) for coil in made) < 0.1
