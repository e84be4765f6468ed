"""`lowrank-sparse` and `hankel`."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.physics.mri.fourier import to_kspace
from lightning_recon.physics.mri.masks import sampling_mask
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import MriProtocol
from lightning_recon.priors.hankel import HankelPenalty
from lightning_recon.priors.low_rank import shrink_singular_values
from tests.objects import coil_maps, disc, error, phantom, small_scan

BEAT = torch.cos(torch.arange(12) * torch.pi / 6)[:, None, None]
CINE = phantom(32) + 0.3 * BEAT * disc((32, 32), 3)


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def test_singular_values_shrink_as_by_an_svd():
    frames = noise(5, 4, 6)
    left, values, right = np.linalg.svd(frames.flatten(1).numpy(), full_matrices=False)
    expected = left * np.maximum(values - 4, 0) @ right
    assert error(shrink_singular_values(frames, 4).flatten(1), expected) < 1e-5


@pytest.mark.parametrize("scale", [1e-5, 1e3])
def test_a_planted_series_is_recovered(scale):
    scan = MriProtocol(3, "points", dynamic=True).measure(scale * CINE, Frame(), 0)
    settings = {"strength": 0.02, "iterations": 400}
    assert error(lr.reconstruct(scan, "lowrank-sparse", settings).image / scale, CINE) < 0.01


@pytest.mark.parametrize("mask", ["random", "equispaced", "uniform", "lines", "points"])
def test_dynamic_masks_differ_and_survive_the_scan_file(cli, mask):
    np.save("cine.npy", CINE)
    cli("simulate", "cine.npy", "-o", "scan.h5", "--acceleration", 4, "--mask", mask, "--dynamic")
    scan = lr.load("scan.h5")
    assert len(scan.masks.unique(dim=0)) > 1
    assert error(scan.data, to_kspace(CINE) * scan.masks) < 1e-6
    lr.save(scan, "again.h5")
    assert torch.equal(lr.load("again.h5").masks, scan.masks)


def test_frames_are_joined_along_time_wherever_it_stands(cli, refused):
    truth = torch.stack([CINE, CINE.flip(1, 2), 0 * CINE])
    masks = torch.stack([MriProtocol(3, "lines").sampled((32, 32), frame) for frame in range(12)])
    kspace = to_kspace(truth[:, :, None] * coil_maps((32, 32), 3)) * masks[:, None]
    np.save("a.npy", kspace)
    np.save("b.npy", kspace.transpose(0, 1))
    np.save("still.npy", kspace[0, 0, 0])
    method = ("--method", "lowrank-sparse", "--set", "iterations=30")
    cli("reconstruct", "a.npy", "-o", "a-out.npy", "--axes", "slice,time,coil,y,x", *method)
    cli("reconstruct", "b.npy", "-o", "b-out.npy", "--axes", "time,slice,coil,y,x", *method)
    assert error(np.load("b-out.npy").swapaxes(0, 1), np.load("a-out.npy")) < 1e-5
    assert error(np.load("a-out.npy"), truth) < 0.12
    assert "several frames" in refused("reconstruct", "still.npy", "-o", "no.npy", *method)


@pytest.mark.parametrize("conjugate", [False, True])
def test_the_penalty_is_that_of_the_explicit_hankel_matrix(conjugate):
    kspace = noise(2, 7, 6)
    penalty = HankelPenalty(kspace, 3, 1.0, conjugate)
    images, blocks = torch.fft.ifft2(kspace), []
    images = torch.cat([images, images.conj()]) if conjugate else images
    for axis in (1, 2):
        weighted = torch.fft.fft2(images - images.roll(1, axis))
        shifts = [
            one.roll((-i, -j), (0, 1)).flatten() for one in weighted for i in range(3) for j in range(3)
        ]
        blocks.append(torch.stack(shifts, dim=1))
    nuclear = float(np.linalg.svd(torch.cat(blocks).numpy(), compute_uv=False).sum())
    assert penalty.reweigh(kspace, 1e-6) * 1e-3 == pytest.approx(nuclear, rel=1e-3)
    # The quadratic touches the penalty, so their gradients point the same way.
    varied = kspace.clone().requires_grad_()
    torch.linalg.eigvalsh(penalty.gram(varied)).sqrt().sum().backward()
    normal = penalty.normal(kspace)
    assert error(normal / normal.norm(), varied.grad / varied.grad.norm()) < 1e-3


def test_a_planted_box_is_recovered_and_measurements_are_kept():
    image = torch.zeros(40, 41, dtype=torch.complex64)
    image[8:25, 13:30] = 1 + 2j
    fourier = lr.CartesianFourier(sampling_mask((40, 41), 4, "points", None, 0))
    result = lr.reconstruct(lr.Scan(fourier(image), fourier), "hankel", {"strength": 0.01, "iterations": 30})
    assert error(result.image, image) < 0.01
    assert torch.equal(result.completed.data * fourier.mask, fourier(image))


def test_coils_need_no_calibration_region():
    image, mask = phantom(48), sampling_mask((48, 48), 3, "points", 0, 0)
    scan = lr.Scan(lr.Sense(mask, coil_maps((48, 48)))(image), lr.CartesianFourier(mask), coils=True)
    hankel, zero_filled = (
        error(lr.reconstruct(scan, name).image, image) for name in ("hankel", "zero-filled")
    )
    assert hankel < zero_filled / 3


def test_hankel_combines_the_coils_of_an_operator_with_maps():
    image, mask = phantom(48), sampling_mask((48, 48), 3, "points", None, 0)
    sense = lr.Sense(mask, coil_maps((48, 48)))
    scan = lr.Scan(sense(image), sense)
    result = lr.reconstruct(scan, "hankel", {"iterations": 4})
    assert result.image.shape == image.shape
    assert error(result.image, image) < error(lr.reconstruct(scan, "zero-filled").image, image) / 2


@pytest.mark.parametrize("kind", ["mri", "coils"])
def test_hankel_serves_as_a_data_agent(kind):
    image = phantom(48)
    scan = small_scan(kind, image)
    result = lr.reconstruct(scan, "dipiir", {"data_agent": "hankel", "iterations": 8})
    assert "enhancement" not in result.settings
    assert error(result.image.abs(), image) < 0.6 * error(
        lr.reconstruct(scan, "zero-filled").image.abs(), image
    )
