"""Cone-beam scan files through the commands: slabs, parts, sizes, the verdict and the report."""

import base64
import json
import re
import zlib
from pathlib import Path
from unittest.mock import patch

import nibabel
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.methods import memory_check, slabs
from lightning_recon.methods.fit.cone import judge_cone
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.table import make_method
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.memory import Room
from lightning_recon.physics.scan import Frame
from tests.cone_scans import Rig
from tests.objects import error

RIG = Rig(rows=24, bins=32, source=40, detector=40, tilt=1)
DEGREES = np.arange(36) * 10.0
DATA, TRUTH = torch.from_numpy(RIG.line_integrals(DEGREES)), torch.from_numpy(RIG.volume())
BEAM = lr.ConeBeam((24, 32, 32), np.deg2rad(DEGREES), (24, 32), 40, 40, 1, 0.5, tilt=np.deg2rad(1))
LARGER = Rig(rows=64, bins=80, source=100, detector=100).line_integrals(DEGREES[::2])
FDK = ("reconstruct", "scan.h5", "--method=fbp", "--strict")


@pytest.fixture(autouse=True)
def scan_file(tmp_path):
    lr.save(lr.Scan(DATA, BEAM, frame=Frame(np.diag([-0.5, -0.5, 0.5, 1]))), tmp_path / "scan.h5")


def unpacked(picture):
    levels = np.frombuffer(zlib.decompress(base64.b64decode(picture["bytes"])), "<i2").cumsum()
    return (picture["low"] + picture["step"] * levels).reshape(picture["shape"])


def test_slabs_give_the_whole_fdk_and_a_report_of_its_three_planes(cli, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 5 * 4 * 32 * 32)
    np.save("truth.npy", TRUTH)
    cli(*FDK, "-o", "volume.npy", "--report=page.html", "--reference=truth.npy")
    volume, text = np.load("volume.npy"), Path("page.html").read_text()
    assert error(torch.from_numpy(volume), BEAM.fbp(DATA)) < 1e-5
    pictures = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])["slices"][3]["pictures"]
    for name, plane in {
        "result": volume[12],
        "result xz": volume[:, 16],
        "result yz": volume[..., 16],
    }.items():
        assert np.allclose(unpacked(pictures[name]), plane, atol=pictures[name]["step"])
    assert set(re.findall(r'data-picture="([a-z ]+)"', text)) == set(pictures)


@pytest.mark.parametrize("wanted", [slice(3, 9, 2), slice(1, 24, 11)])
def test_slices_are_those_of_the_whole_volume_in_their_place(cli, wanted):
    cli(*FDK, "-o", "part.nii", "--slices", f"{wanted.start}:{wanted.stop}:{wanted.step}")
    part = nibabel.load("part.nii")
    assert error(torch.from_numpy(part.get_fdata().T).float(), BEAM.fbp(DATA)[wanted]) < 1e-5
    assert np.allclose(part.affine[2, 2:], [0.5 * wanted.step, 0.5 * wanted.start])


def test_a_few_slices_need_only_a_few_rows(tmp_path):
    part = lr.load(tmp_path / "scan.h5", slices="11:13")
    assert part.data.shape[1] <= 14
    assert error(part.frame.show(part.operator.fbp(part.data)), BEAM.fbp(DATA)[11:13]) < 1e-5


def test_a_smaller_size_shows_the_same_field_in_larger_voxels(tmp_path):
    scan = lr.load(tmp_path / "scan.h5", size=16)
    assert scan.data.shape == (36, 12, 16)
    truth = torch.nn.functional.avg_pool3d(TRUTH[None], 2)[0]
    assert error(scan.frame.show(scan.operator.fbp(scan.data)), truth) < 0.15
    assert np.allclose(scan.frame.affine[:3] @ [7.5, 7.5, 5.5, 1], [-7.75, -7.75, 5.75])


def test_simulate_writes_a_scan_that_an_iterative_method_solves(cli):
    np.save("truth.npy", TRUTH)
    cli("simulate", "truth.npy", "--views=16", "--cone=80,40", "--photons=1e5", "-o", "few.h5")
    assert "ConeBeam" in cli("info", "few.h5")
    cli("reconstruct", "few.h5", "-o", "tv.npy", "--method=tv", "--set", "iterations=8", "--report=page.html")
    scan = lr.load("few.h5")
    assert error(torch.from_numpy(np.load("tv.npy")), TRUTH) < 0.75 * error(
        scan.operator.fbp(scan.data), TRUTH
    )


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({}, ""),
        ({"center": 43}, "center"),
        ({"angles": -BEAM.angles[::2]}, "angles"),
        ({"center_row": 47}, "source-row"),
    ],
)
def test_the_verdict_names_a_wrong_geometry(wrong, cause):
    beam = lr.ConeBeam((64, 80, 80), BEAM.angles[::2], (64, 80), 100, 100, 1, 0.5).changed(**wrong)
    finding = judge_cone(ConeScan.of(lr.Scan(LARGER, beam)), None)
    assert (finding.level, finding.cause) == ("poor" if wrong else "good", cause)


def test_a_volume_too_large_to_iterate_on_is_refused_with_what_would_fit(refused, monkeypatch):
    monkeypatch.setattr(memory_check, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory_check, "available_memory", lambda _: Room(4 * 10**7, "free"))
    monkeypatch.delattr("lightning_recon.preparation.ct.cone.pipeline.line_integral_rows")
    np.save("pictures.npy", np.zeros((4, 160, 160), np.uint16))
    flags = ("--angles=0:360", "--cone=2000,500", "--holds=counts", "--axes=view,row,bin")
    line = refused("reconstruct", "pictures.npy", "-o", "volume.npy", "--method=tv", *flags)
    assert re.search(r"160x160x160.*; --size \d+, .*--method fbp would fit", line)


@given(st.integers(200, 2000), st.floats(0.01, 0.9))
def test_what_is_recommended_does_fit(side, share):
    beam = lr.ConeBeam(side, np.arange(100) / 16, side, 4 * side, 0)
    scan, method = ConeScan(beam, lambda _: iter(())), make_method("tv")
    room = Room(
        int(share * method.footprint.size(Sizes(beam.image_shape, 100 * side**2, is_cone=True))), "free"
    )
    with patch.object(memory_check, "available_memory", lambda _: room):
        with pytest.raises(lr.InputError) as refusal:
            memory_check.require_cone_memory(method, CPU, scan)
        parts = [scan.resized(*[int(re.search(r"--size (\d+)", str(refusal.value))[1])] * 2)]
        if span := re.search(r"--slices (\d+):(\d+)", str(refusal.value)):
            parts.append(scan.selected(range(*map(int, span.groups()))))
        for part in parts:
            memory_check.require_cone_memory(method, CPU, part)
