"""FBP takes a volume's slices in stacks, and each comes out as it does alone."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.analytic import direct
from lightning_recon.methods.analytic.direct import Fbp
from lightning_recon.methods.coil.methods import CoilFbp
from lightning_recon.methods.footprint import Sizes
from lightning_recon.modules.sharing import takes_slices_alone
from lightning_recon.physics.memory import Room
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library


def volume(slices, center=31.2):
    beam = lr.ParallelBeam(48, np.arange(70) * 0.045, 64, center=center, backend="portable")
    data = torch.rand(slices, *beam.data_shape, generator=torch.Generator().manual_seed(0))
    data[1] = 0
    return lr.Scan(data, beam)


def stack_sizes(scans, monkeypatch):
    """Check every slice against its own FBP, and return how many went to each call."""
    method, sizes, real = Fbp("hann", 0.8), [], lr.ParallelBeam.fbp
    expected = [method(scan, Library()).image for scan in scans]
    monkeypatch.setattr(
        lr.ParallelBeam,
        "fbp",
        lambda beam, y, *rest: sizes.append(y.shape[:-2].numel()) or real(beam, y, *rest),
    )
    solved = list(method.over(ScanStream((len(scans),), lambda: iter(scans)), Library()))
    assert [scan for scan, _ in solved] == scans
    assert all(torch.equal(one.image, image) for (_, one), image in zip(solved, expected, strict=True))
    return sizes


def test_slices_go_in_stacks_that_share_their_operator(monkeypatch):
    assert stack_sizes(volume(19).slices() + volume(2, center=29.0).slices(), monkeypatch) == [16, 3, 2]


@pytest.mark.parametrize(("room", "sizes"), [(20, [4, 1]), (2, [1] * 4)])
def test_stacks_are_smaller_where_memory_is_short(room, sizes, monkeypatch):
    """An empty slice by itself needs no call."""
    scans = volume(5).slices()
    free = Room(int(room * Fbp.footprint.size(Sizes.of(scans[0]))), "free")
    monkeypatch.setattr(direct, "available_memory", lambda device: free)
    assert stack_sizes(scans, monkeypatch) == sizes


def test_ranks_may_still_share_a_volume():
    assert takes_slices_alone(Fbp())


def test_coil_fbp_still_fits_a_field_to_each_slice(monkeypatch):
    monkeypatch.setattr(CoilFbp, "attempt", lambda method, scan, solve: "its own field")
    assert [one for _, one in CoilFbp().over(ScanStream.of(volume(2)), Library())] == ["its own field"] * 2
