"""What a CT array holds, its layout and its correction, on analytic discs."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import lightning_recon as lr
from lightning_recon.io.ct.field_names import sort_by_role
from lightning_recon.preparation.ct.zingers import find_zingers

PLAIN = [(1, 0.8, 0, 0), (1, 0.2, 0.4, 0.2), (-0.5, 0.15, -0.3, 0.3)]


def discs(parts=PLAIN, arc=180):
    """Line integrals `(60, 96)` of discs: density, radius and centre."""
    angles, places = np.deg2rad(np.arange(60) * arc / 60)[:, None], np.linspace(-1, 1, 96)
    return sum(
        d * np.sqrt((r * r - (places - x * np.cos(angles) - y * np.sin(angles)) ** 2).clip(0))
        for d, r, x, y in parts
    )


def noisy(values, level=0.005):
    return values + np.random.default_rng(0).normal(0, level, values.shape)


def counts(values):
    return np.random.default_rng(0).poisson(2e4 * np.exp(-values)).astype("u2")


def load(array, **hints):
    np.save("a.npy", array)
    return lr.load("a.npy", **{"angles": "0:180", "center": 47.5, "skip": "field-of-view"} | hints)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


SOUND = {
    "0 to 1": (noisy(discs(), 0.05) - noisy(discs(), 0.05).min()) / np.ptp(noisy(discs(), 0.05)),
    "uint16": (discs() * 5e4).astype("u2"),
    "very noisy": noisy(discs(), 0.5),
    "limited angle": noisy(discs(arc=40)),
    "off centre": noisy(discs([(1, 0.15, 0.8, 0)])),
    "wide": noisy(discs([(1, 2, 0, 0), *PLAIN[1:]])),
    "wide pipe": noisy(discs([(1, 1.5, 0, 0), (-1, 1.3, 0, 0)])),
    "wire": noisy(discs([(50, 0.015, 0.5, 0.2)])),
    "negative wire": noisy(discs([(-50, 0.015, 0.5, 0.2), (0.1, 0.8, 0, 0)])),
    "negative": noisy(-discs()),
}


@pytest.mark.parametrize("slices", [0, 12])
@pytest.mark.parametrize("kind", SOUND)
def test_line_integrals_stay_as_they_are(kind, slices):
    array = np.stack([SOUND[kind]] * slices) if slices else SOUND[kind]
    scan = load(array, angles="0:40" if kind == "limited angle" else "0:180")
    assert np.array_equal(scan.data, array.astype("f4"))
    assert not any("--rings" in note for note in scan.origin["notes"])


@pytest.mark.parametrize("stored", [noisy, counts, lambda values: counts(values) / 2e4])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1)])
def test_kind_and_layout_are_found(stored, order):
    volume = np.stack([discs() * (1 + row / 50) for row in range(10)])
    assert np.allclose(load(stored(volume).transpose(order)).data, volume, atol=0.08)


def test_axes_of_a_matlab_file_are_in_its_own_order():
    volume = np.stack([discs(), 2 * discs()])
    scipy.io.savemat("a.mat", {"R": volume.transpose(2, 0, 1)})
    assert np.allclose(lr.load("a.mat", angles="0:180", axes="bin,slice,view").data, volume)
    peak = np.exp(-np.abs(np.arange(-8, 8)))
    kspace = 1j * np.ones((3, 1, 1)) * np.outer(peak, peak)
    scipy.io.savemat("k.mat", {"k": kspace.transpose(1, 2, 0)})
    for axes in ("y,x,coil", "coil,y,x"):
        assert np.allclose(lr.load("k.mat", axes=axes).data, kspace)


def test_counts_without_air_or_flats_are_refused():
    with pytest.raises(lr.InputError, match="--flat"):
        load(counts(SOUND["wide"]), holds="counts")


@pytest.mark.parametrize("flat", [None, 0, 2e4])
@pytest.mark.parametrize("logged", [False, True])
def test_normalised_data_exchange(flat, logged):
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"] = (discs() if logged else np.exp(-discs()))[:, None]
        if flat is not None:
            file["exchange/data_white"] = np.full((2, 1, 96), flat)
    assert np.allclose(lr.load("a.h5").data, discs(), atol=1e-3)


def test_zingers_go_and_a_wire_stays():
    sound = counts(discs([*PLAIN, (100, 0.012, 0.5, -0.2)]))
    assert not len(find_zingers(-np.log(sound / 2e4), sound / 2e4)[0])
    hit = sound.copy()
    hit[[0, 20, 20, 41], [50, 30, 31, 2]] = 65535
    assert (load(hit).data - load(sound).data).abs().max() < 0.1
    assert load(hit, skip="zingers").data.min() < -1


def test_flats_from_before_and_after_follow_the_drift():
    Path("raw").mkdir()
    beam = np.linspace(2e4, 1.6e4, 62)[:, None, None] * np.exp(-np.pad(discs(), ((1, 1), (0, 0))))[:, None]
    for name, frame in zip(["ob_before", *(f"job_{n}" for n in range(60)), "ob_after"], beam, strict=True):
        tifffile.imwrite(f"raw/{name}.tif", np.tile(frame, (2, 1)).astype("f4"))
    assert np.allclose(lr.load("raw", angles="0:180").data, discs(), atol=0.005)
    assert lr.load("raw", angles="0:180", skip="drift,field-of-view").data[0, 0, 0] < -0.05


@pytest.mark.parametrize("sample", ["job_", "flatfish", "white_oak_", "darkling/"])
@pytest.mark.parametrize(
    ("flat", "dark"), [("OB_", "DC_"), ("flatfield", "dark_ref"), ("OpenBeam/", "darks/")]
)
def test_names_of_fields(sample, flat, dark):
    names = {"projection": sample, "flat": flat, "dark": dark}
    files = {
        role: [Path(f"flat/{name}{n}.tif") for n in range(9 if name == sample else 2)]
        for role, name in names.items()
    }
    assert sort_by_role(Path("flat"), [file for group in files.values() for file in group]) == files


@pytest.mark.parametrize("kind", ["counts", "scan file", "kspace"])
def test_slices_are_those_of_the_whole(kind):
    path = "a.h5"
    volume = counts(np.stack([discs() * (1 + row / 20) for row in range(20)], axis=1))
    with h5py.File(path, "w") as file:
        file["kspace" if kind == "kspace" else "exchange/data"] = 1j * volume if kind == "kspace" else volume
        file["measurement/instrument/detector/actual_pixel_size_x"] = 2.0
    if kind == "scan file":
        lr.save(lr.load(path), path := "scan.h5")
    whole, part = lr.load(path), lr.load(path, slices="3:12:4")
    assert torch.equal(part.data, whole.data[3:12:4])
    if kind != "kspace":
        assert np.allclose(part.frame.affine @ [1, 2, 2, 1], whole.frame.affine @ [1, 2, 11, 1])
    with pytest.raises(lr.InputError, match="selects none"):
        lr.load(path, slices="99:100")


def test_stripes_are_pointed_out():
    assert "--rings" in str(load(noisy(discs()) + 0.1 * (np.arange(96) == 30)).origin["notes"])


def test_the_neutron_scan_needs_only_its_angles(shared):
    scan = lr.load(shared / "ct/measured/neutron_sinogram.tif", angles="0:360")
    assert scan.data[:, :40].mean().abs() < 0.01 < scan.data[:, 245].min()
    assert "--rings" in str(scan.origin["notes"])
