"""`online-dictionary`, and `lowrank-sparse` with a learned dictionary."""

import weakref
from dataclasses import replace

import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.table import make_method
from lightning_recon.modules.sharing import takes_slices_alone
from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import MriProtocol
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from tests.objects import disc, error, phantom

MOVING = torch.stack([phantom(32)[1:] + 0.4 * disc((31, 32), 3, x=t / 2 - 2) for t in range(9)])
LINES = MriProtocol(4, "lines", snr=40, dynamic=True)
QUICK = {"window": 4, "iterations": 2}


def online(scan):
    return lr.reconstruct(scan, "online-dictionary", QUICK).image


@pytest.mark.parametrize(
    ("method", "settings"), [("online-dictionary", {}), ("lowrank-sparse", {"sparsity": "dictionary"})]
)
@pytest.mark.parametrize(
    "protocol",
    [
        LINES,
        NonCartesianProtocol("golden", 5, snr=40, dynamic=True),
        MriProtocol(3, "lines", 0.2, 40, dynamic=True, coils=3),
    ],
    ids=["lines", "radial", "coils"],
)
def test_frames_together_beat_each_alone(method, settings, protocol):
    scan = protocol.measure(1e-4 * MOVING, Frame(), 0)
    together = lr.reconstruct(scan, method, settings | {"iterations": 12}).image
    alone = lr.reconstruct(scan, "zero-filled").image
    assert error(1e4 * together.abs(), MOVING) < 0.6 * error(1e4 * alone.abs(), MOVING)


def test_frames_leave_in_order_and_are_let_go():
    alive, read = weakref.WeakSet(), []
    frames = LINES.measure(MOVING.repeat(3, 1, 1), Frame(), 0).slices()

    def slices():
        for number, frame in enumerate(frames):
            alive.add(scan := replace(frame, origin={"number": number}))
            read.append(number)
            yield scan

    solved = make_method("online-dictionary", QUICK).over(ScanStream((len(frames),), slices), Library())
    for number, (scan, _) in enumerate(solved):
        assert scan.origin["number"] == number
        assert read[-1] < number + QUICK["window"]
        assert (
            len(alive) <= QUICK["window"] + 3
        )  # The stream keeps its first frame, and two loops their last.
    assert number == len(frames) - 1


def test_each_slice_is_a_series_of_its_own_wherever_time_stands():
    one = LINES.measure(MOVING, Frame(), 0)
    data, masks = torch.stack([one.data, 0 * one.data, 1024 * one.data]), one.masks.expand(3, -1, -1, -1)
    last = online(replace(one, data=data, masks=masks, time_axis=1))
    first = online(replace(one, data=data.transpose(0, 1), masks=masks.transpose(0, 1)))
    assert error(first.transpose(0, 1), last) < 1e-5
    assert error(last[2] / 1024, last[0]) < 0.02
    assert not last[1].any()


def test_a_series_may_begin_with_empty_frames():
    truth = torch.cat([0 * MOVING[:6], MOVING])
    image = online(MriProtocol(2, "lines", dynamic=True).measure(truth, Frame(), 0))
    assert not image[:4].any()
    assert error(image[-4:].abs(), truth[-4:]) < 0.25


def test_devices_do_not_share_a_series():
    assert not takes_slices_alone(make_method("online-dictionary"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "several frames"),
        ("--set window=1", "window"),
        ("--set forgetting=2", "forgetting"),
        ("--uncertainty widths.npy", "more than one slice"),
    ],
)
def test_refusals(refused, words, cause):
    lr.save(LINES.measure(MOVING[0], Frame(), 0), "scan.h5")
    assert cause in refused(
        "reconstruct", "scan.h5", "-o", "no.npy", "--method", "online-dictionary", *words.split()
    )
