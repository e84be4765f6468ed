"""NeXus, MRC and plain HDF5, written here as their standards and their beamlines lay them out."""

import struct
from pathlib import Path

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from mrcfile.dtypes import get_ext_header_dtype

from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.errors import InputError
from lightning_recon.evaluation import describe
from lightning_recon.io.images.opening import open_images
from lightning_recon.preparation.loading import load, read_acquisition

DEGREES = np.arange(0.0, 180, 6)
_OFFSETS = np.arange(24) - 11.5 - 2 * np.cos(np.deg2rad(DEGREES))[:, None]
DISC = (0.1 * np.sqrt((49 - _OFFSETS**2).clip(0))).astype("f4")
"""The exact sinogram of a disc of radius 7, two pixels right of the axis."""
VIEWS = np.stack([DISC, DISC], axis=1)
KEYS = np.repeat([2, 1, 0, 3, 0, 1], [2, 3, 10, 1, 20, 2])
FRAMES = np.choose(KEYS, [0, 10100, 100, 7])[:, None, None] * np.ones((2, 24), "f4")
FRAMES[KEYS == 0] = 100 + 10000 * np.exp(-VIEWS)
ANGLES = np.zeros(len(KEYS))
ANGLES[KEYS == 0] = DEGREES
DATA = "entry/instrument/detector/data"


def write_nxtomo(path, frames=FRAMES, keys=KEYS, angles=ANGLES, entry="entry"):
    with h5py.File(path, "a") as file:
        group = file.create_group(entry)
        group.attrs["NX_class"], group["definition"] = "NXentry", "NXtomo"
        detector = group.create_group("instrument/detector")
        if isinstance(frames, h5py.VirtualLayout):
            detector.create_virtual_dataset("data", frames)
        else:
            detector["data"] = frames
        detector["image_key"], group["sample/rotation_angle"] = keys, angles
        group["sample/rotation_angle"].attrs["units"] = "degree"
    return Path(path)


def write_mrc(path, values=VIEWS, extended=b"", kind=b"", layout=(0, 0), angstroms=0):
    with mrcfile.new(path, values) as file:
        file.voxel_size, file.header.exttyp = angstroms, kind
        file.set_extended_header(np.frombuffer(extended, "V1"))
    patch(path, 128, struct.pack("<2h", *layout))
    return Path(path)


def patch(path, offset, content):
    with Path(path).open("r+b") as file:
        file.seek(offset)
        file.write(content)


def assert_is_the_disc(scan):
    assert np.rad2deg(np.asarray(scan.operator.angles)) == pytest.approx(DEGREES, abs=1e-3)
    assert np.abs(scan.data.numpy() - DISC).max() < 0.01


@pytest.mark.parametrize("name", ["a.nxs", "a.nx", "a.h5", "a.HDF"])
def test_nxtomo_needs_no_flag(tmp_path, name):
    path = write_nxtomo(tmp_path / name)
    with h5py.File(path, "a") as file:
        file["entry/instrument/detector/x_pixel_size"] = 6.5
        file["entry/instrument/detector/x_pixel_size"].attrs["units"] = "microns"
    found = read_acquisition(path)
    assert found.flat_positions.tolist() == [0, 0, 0, 30, 30]
    assert (found.darks.shape[0], found.bin_width) == (2, pytest.approx(0.0065))
    scan = load(path)
    assert_is_the_disc(scan)
    assert "1 frames are left out" in str(scan.origin["notes"])


@given(keys=st.lists(st.integers(-1, 3), min_size=3, max_size=12), step=st.integers(1, 3))
def test_frames_are_sorted_by_any_image_key(tmp_path_factory, keys, step):
    keys = np.array([*keys, 0, 0])
    numbers = np.arange(len(keys))
    path = tmp_path_factory.mktemp("keys") / "a.nxs"
    found = read_acquisition(write_nxtomo(path, numbers[:, None, None] * np.ones((2, 3)), keys, numbers))
    assert np.array_equal(found.angles, numbers[keys == 0])
    for key, frames in enumerate([found.data, found.flats, found.darks]):
        assert ([] if frames is None else frames[::step, 1, 2].tolist()) == numbers[keys == key][
            ::step
        ].tolist()


def test_nexus_with_free_names_and_links(tmp_path):
    with h5py.File(tmp_path / "camera.h5", "w") as file:
        file["frames"] = FRAMES
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.create_group("scan7").attrs["NX_class"] = np.bytes_("NXentry")
        file["scan7/pco/pictures"] = h5py.ExternalLink("camera.h5", "frames")
        file["scan7/pco"].attrs["signal"] = "pictures"
        file["scan7/heater/data"] = h5py.ExternalLink("gone.h5", "data")
        file["scan7/loop"] = h5py.SoftLink("/scan7/loop")
        file["scan7/instrument/pco/image_key"] = KEYS
        file["scan7/instrument/mono_theta/value"] = np.full(len(KEYS), 12.0)
        file["scan7/instrument/ss1_rot/value"] = np.deg2rad(ANGLES)
        file["scan7/instrument/ss1_rot/value"].attrs["units"] = "rad"
    assert_is_the_disc(load(tmp_path / "a.nxs"))


def test_one_of_several_scans_is_named_by_key(tmp_path):
    write_nxtomo(tmp_path / "a.nx", FRAMES[::-1], entry="entry0000")
    path = write_nxtomo(tmp_path / "a.nx", entry="entry0001")
    with pytest.raises(InputError, match=r"entry0000, entry0001.*--key"):
        load(path)
    for key in ("entry0001", "/entry0001/instrument/detector/data"):
        assert_is_the_disc(load(path, key=key))


@pytest.mark.parametrize("fault", [None, "missing", "short", "unmapped", "other name"])
def test_a_virtual_dataset_never_reads_as_zeros(tmp_path, fault):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for name, part in (("a.h5", slice(0, 20)), ("b.h5", slice(20, None))):
        wrong = fault if name == "b.h5" else None
        if wrong != "unmapped":
            layout[part] = h5py.VirtualSource(name, "frames", FRAMES[part].shape)
        if wrong != "missing":
            with h5py.File(tmp_path / name, "w") as file:
                values = FRAMES[part][: 5 if wrong == "short" else None]
                file.create_dataset(
                    "x" if wrong == "other name" else "frames", data=values, **hdf5plugin.LZ4()
                )
    path = write_nxtomo(tmp_path / "scan.nx", layout)
    if fault is None:
        assert_is_the_disc(load(path))
    else:
        with pytest.raises(InputError, match="no source" if fault == "unmapped" else r"b\.h5"):
            load(path)


def declare(path, shape, written=0):
    with h5py.File(write_nxtomo(path), "a") as file:
        del file[DATA]
        frames = file.create_dataset(DATA, shape, "f4", chunks=(1, 2, 24))
        frames[:written, :2, :24] = FRAMES[:written]


def cut(path, length):
    path.write_bytes(path.read_bytes()[:length])


FAULTS = {
    "cut.nxs": (lambda path: cut(write_nxtomo(path), -900), "complete"),
    "empty.nxs": (lambda path: Path(path).touch(), "complete"),
    "keys.nxs": (lambda path: write_nxtomo(path, keys=KEYS[1:]), "38 frames, but 37"),
    "key7.nxs": (lambda path: write_nxtomo(path, keys=KEYS + 7), "holds 7"),
    "flats.nxs": (lambda path: write_nxtomo(path, keys=KEYS * 0 + 1), "no projection"),
    "link.nxs": (lambda path: write_nxtomo(path, h5py.ExternalLink("gone.h5", "data")), "gone.h5"),
    "huge.nxs": (lambda path: declare(path, (38, 10**5, 10**5)), "limits"),
    "aborted.nxs": (lambda path: declare(path, FRAMES.shape, 20), "never written"),
    "nothing.h5": (lambda path: h5py.File(path, "w").close(), "no array"),
    "cut.mrc": (lambda path: cut(write_mrc(path), -4), "complete"),
    "header.st": (lambda path: cut(write_mrc(path), 500), "complete"),
    "empty.mrc": (lambda path: Path(path).touch(), "complete"),
    "huge.mrc": (lambda path: patch(write_mrc(path), 0, struct.pack("<3i", *[30000] * 3)), "limits"),
    "none.mrc": (lambda path: patch(write_mrc(path), 8, struct.pack("<i", 0)), "empty"),
    "mode.mrc": (lambda path: patch(write_mrc(path), 12, struct.pack("<i", 99)), "mode"),
    "narrow.mrc": (lambda path: patch(write_mrc(path), 0, struct.pack("<i", 23)), "header accounts"),
    "extended.mrc": (lambda path: patch(write_mrc(path), 92, struct.pack("<i", 2**31 - 1)), "complete"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_file_gets_one_line(refused, name):
    write, cause = FAULTS[name]
    write(Path(name))
    assert cause in refused("reconstruct", name, "-o", "out.npy", "--angles=0:180")
    assert cause in refused("info", name)


def test_info_shows_what_a_file_says_when_it_cannot_be_prepared(cli, refused):
    write_nxtomo("a.nxs", angles=ANGLES[:-1])
    shown = " ".join(cli("info", "a.nxs").split())
    for fact in ("projections: 30", "flat fields: 5", "dark fields: 2", "37 angles for 38", "not prepared"):
        assert fact in shown
    assert "--angles" in refused("reconstruct", "a.nxs", "-o", "out.npy")


def test_info_reads_only_the_header_of_a_large_scan(cli, monkeypatch):
    monkeypatch.setattr(describe, "_MOST_VALUES_READ", 100)
    monkeypatch.setattr(describe, "prepare", None)
    assert "30, from 0 to 174 degrees" in cli("info", write_nxtomo("a.nxs"))


def test_info_takes_axes(cli, refused):
    np.save("k.npy", np.ones((16, 16, 3), "c8"))
    assert "coils: 3" in " ".join(cli("info", "k.npy", "--axes=y,x,coil").split())
    assert "names 2 axes" in refused("info", "k.npy", "--axes=y,x")


def test_the_diamond_scan(shared):
    found = read_acquisition(shared / "ct/measured/diamond/k11-18014.nxs")
    assert [frames.shape for frames in (found.data, found.flats, found.darks)] == [
        (count, 22, 26) for count in (3001, 100, 100)
    ]
    assert found.angles[[0, -1]] == pytest.approx([90, 270], abs=0.01)


def fei_header():
    records = np.zeros(len(DEGREES), get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Alpha tilt"] = records.itemsize, DEGREES
    return records.tobytes()


HEADERS = {
    "FEI": (fei_header(), b"FEI1", (0, 0)),
    "SerialEM": (np.outer(DEGREES, [100, 1, 1]).astype("<i2").tobytes(), b"SERI", (6, 5)),
    "old SerialEM": (np.outer(DEGREES, [100, 1, 1]).astype("<i2").tobytes(), b"", (6, 5)),
    "Agard": (np.outer(DEGREES, [0, 0, 1, 2]).astype("<f4").tobytes(), b"", (2, 2)),
}


@pytest.mark.parametrize("source", [*HEADERS, ".tlt", ".rawtlt"])
def test_a_tilt_series_finds_its_angles(tmp_path, source):
    path = write_mrc(tmp_path / "a.mrc", VIEWS, *HEADERS.get(source, ()), angstroms=20)
    if source not in HEADERS:
        np.savetxt(path.with_suffix(source), DEGREES, "%8.2f")
    found = read_acquisition(path)
    assert found.angles == pytest.approx(DEGREES)
    assert (found.axes, found.bin_width) == (("view", "row", "bin"), pytest.approx(2e-6))
    assert np.array_equal(found.data[:, 1], DISC)


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "<u2", "<f2", ">f4"])
def test_an_mrc_volume_opens_as_images(tmp_path, dtype):
    values = (np.arange(60).reshape(3, 4, 5) - (0 if "u" in dtype else 9)).astype(dtype)
    stack = open_images(write_mrc(tmp_path / "a.rec", values, angstroms=(10, 20, 30)))
    assert np.array_equal(stack.read(), values)
    assert np.abs(np.diag(stack.affine)[:3]) == pytest.approx([1e-6, 2e-6, 3e-6])


def test_bytes_that_imod_marks_unsigned(tmp_path):
    path = write_mrc(tmp_path / "a.mrc", np.full((2, 2, 2), -56, "i1"))
    patch(path, 152, b"IMOD" + bytes(4))
    assert (open_images(path).read() == 200).all()


def test_any_dataset_by_key(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("run/one/sino", data=DISC, **hdf5plugin.Bitshuffle())
        file["run/one/theta"], file["run/two/theta"] = DEGREES, -DEGREES
    assert_is_the_disc(load(path))
    with h5py.File(path, "a") as file:
        file["exchange/data"] = 2 * VIEWS
    for key in ("run/one/sino", "/run/one/sino", "sino", "run/one"):
        assert np.array_equal(open_images(path, key).read(), DISC)
    assert_is_the_disc(load(path, key="sino"))
    with pytest.raises(InputError, match="exchange/data, run/one/sino"):
        load(path, key="other")


@pytest.mark.parametrize("kind", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("angles", [{"theta": DEGREES[None]}, {"Angles_rad": np.deg2rad(DEGREES)}])
def test_angles_beside_an_array_are_used(tmp_path, kind, angles):
    path, arrays = tmp_path / f"a{kind}", {"R": DISC, "xp": np.arange(24.0), **angles}
    if kind == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        np.savez(path, **arrays) if kind == ".npz" else scipy.io.savemat(path, arrays)
    assert_is_the_disc(load(path))
    assert load(path, angles="90:270").operator.angles[0] == pytest.approx(np.pi / 2)


def test_a_folder_of_the_new_formats_is_found(tmp_path):
    write_nxtomo(tmp_path / "a.nxs")
    np.savetxt(write_mrc(tmp_path / "b.st").with_suffix(".tlt"), DEGREES)
    write_mrc(tmp_path / "c.mrc")
    found = [(volume.name, volume.fault, volume.images is None) for volume in find_volumes(tmp_path)]
    assert found == [("a", None, True), ("b", None, True), ("c", None, False)]


COUNTS, WHITE = 10000 * np.exp(-VIEWS), np.full((2, 2, 24), 10000.0)
EXCHANGES = {
    "transmission": {"data": np.exp(-VIEWS)},
    "line integrals": {"data": VIEWS},
    "one sinogram": {"data": DISC},
    "normalised, with its flats": {"data": np.exp(-VIEWS), "data_white": WHITE},
    "no flats": {},
    "empty flats": {"data_white": WHITE[:0], "data_dark": h5py.Empty("f4")},
    "broken link": {"data_white": h5py.ExternalLink("gone.h5", "flats")},
    "empty theta": {"data_white": WHITE, "theta": DEGREES[:0]},
    "one angle more": {"data_white": WHITE, "theta": np.r_[DEGREES, 180]},
}


@pytest.mark.parametrize("name", EXCHANGES)
def test_data_exchange_with_parts_missing_or_already_applied(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("exchange").update({"data": COUNTS, "theta": DEGREES} | EXCHANGES[name])
    scan = load(tmp_path / "a.h5")
    assert_is_the_disc(scan)
    assert ("link to something that is missing" in str(scan.origin["notes"])) == (name == "broken link")


def test_a_tilt_series_gives_one_slice_a_row(tmp_path):
    path = write_mrc(tmp_path / "a.st", VIEWS, *HEADERS["SerialEM"])
    assert_is_the_disc(load(path))
