"""Untidy k-space gives the scan that tidy k-space gives, and tidy k-space is left alone."""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import open_scans, prepare
from tests.objects import coil_maps, error, phantom

PLANE, COILS = (-2, -1), "coil,y,x"


def to_kspace(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, PLANE), norm="ortho"), PLANE)


def to_image(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def coil_images(shape=(48, 40), coils=6, seed=0):
    image = np.zeros(shape, np.float32)
    side = min(shape)
    top, left = ((length - side) // 2 for length in shape)
    image[top : top + side, left : left + side] = phantom(side, seed).numpy()
    return image * coil_maps(shape, coils).numpy()


def measured(shape=(48, 40), coils=6, seed=0, level=1e-3):
    return (to_kspace(coil_images(shape, coils, seed)) + level * noise((coils, *shape), seed)).astype("c8")


def lines(count, step, centre):
    offsets = np.arange(count) - count // 2
    return (offsets % step == 0) | (np.abs(offsets) < centre / 2)


def stream(values, axes=COILS, known=None, **hints):
    return prepare(Acquisition(Path("k.npy"), LazyArray.of(values), **known or {}), Hints(axes=axes, **hints))


def load(values, axes=COILS, known=None, **hints):
    return stream(values, axes, known, **hints).read()


def notes(scan):
    return " ".join(scan.origin.get("notes", ()))


def write_matlab_73(path, values):
    pairs = np.zeros(values.T.shape, [("real", "f4"), ("imag", "f4")])
    pairs["real"], pairs["imag"] = values.T.real, values.T.imag
    with h5py.File(path, "w", userblock_size=512) as file:
        file["k"] = pairs


KSPACE = measured()
UNDERSAMPLED = KSPACE * lines(40, 2, 12)


@given(
    st.tuples(st.integers(6, 70), st.integers(6, 70)),
    st.sampled_from([1, 2, 5, 18]),
    st.sampled_from([1e-4, 1e-2, 0.3, 10]),
    st.sampled_from([(1, 0), (2, 0), (3, 0), (4, 8)]),
    st.floats(0, 0.4),
    st.booleans(),
    st.integers(0, 99),
)
def test_sound_kspace_is_left_alone(shape, coils, level, sampling, partial, zero_filled, seed):
    kspace = measured(shape, coils, seed, level) * lines(shape[1], *sampling)
    early = int(partial * shape[0])
    kspace[:, :early] = 0
    kspace = kspace if zero_filled else kspace[:, early:]  # The echo is then off the centre.
    scan = load(kspace)
    assert np.array_equal(scan.data.reshape(kspace.shape), kspace)
    assert np.array_equal(scan.operator.mask, kspace.any(axis=0))
    assert "fftshift" not in notes(scan)


@pytest.mark.parametrize("sides", [(16, 8), (32, 32), (12, 20), (1, 1), (2, 2)])
def test_the_true_zeros_of_a_noise_free_box_count_as_sampled(sides):
    box = np.zeros((64, 64), complex)
    box[32 - sides[0] // 2 :, 32 - sides[1] // 2 :][: sides[0], : sides[1]] = 1
    assert load(to_kspace(box), None).operator.mask.all()
    assert load(to_kspace(box + 1e-3 * noise(box.shape)), None).operator.mask.all()
    for mask in (lines(64, 2, 0), lines(64, 3, 10)):
        assert not load(to_kspace(box) * mask, None).operator.mask[:, ~mask].any()


def test_kspace_that_fades_into_rounding_errors_is_fully_sampled():
    grid = np.arange(64) - 32
    blob = np.exp(-(grid[:, None] ** 2 + grid**2) / 30).astype("c8")
    assert load(to_kspace(blob), None).operator.mask.all()


@pytest.mark.parametrize("precision", ["c8", "c16"])
@pytest.mark.parametrize("mask", [lines(40, 3, 10), np.random.default_rng(0).random((48, 40)) < 0.5])
def test_gaps_may_hold_rounding_errors(precision, mask):
    rounded = to_kspace(to_image((KSPACE * mask).astype("c16")).astype(precision))
    assert np.array_equal(load(rounded).operator.mask, np.broadcast_to(mask, (48, 40)))
    assert load(rounded, skip="rounding").operator.mask.float().mean() > 0.9


def test_a_slice_comes_out_as_in_the_whole_run():
    volume = np.stack([measured(seed=seed) for seed in range(3)]) * lines(40, 2, 12)
    volume[0, :, 3, 4] = volume[2, :, :, 2] = 0
    volume[:, 1] = noise((3, 48, 40)) * volume.any(axis=1)
    whole = load(np.fft.ifftshift(volume, PLANE), "slice,coil,y,x").slices()
    for number, expected in enumerate(whole):
        (alone,) = load(
            np.fft.ifftshift(volume, PLANE), "slice,coil,y,x", slices=f"{number}:{number + 1}"
        ).slices()
        assert torch.equal(alone.data, expected.data)
        assert torch.equal(alone.operator.mask, expected.operator.mask)


@pytest.mark.parametrize("shape", [(48, 40), (45, 41)])
@pytest.mark.parametrize("axes", [PLANE, (-1,)])
def test_the_centre_in_the_corner(shape, axes):
    kspace = measured(shape) * lines(shape[1], 2, 12)
    assert np.array_equal(load(np.fft.ifftshift(kspace, axes)).data, kspace)
    assert np.array_equal(
        load(np.fft.ifftshift(kspace, axes), skip="centring").data, np.fft.ifftshift(kspace, axes)
    )


@pytest.mark.parametrize("shape", [(48, 40), (45, 41)])
def test_plain_fft2_gives_the_image_in_its_place(shape):
    images = to_image(measured(shape))
    plain = np.fft.fft2(images, norm="ortho")
    assert error(load(plain).data, to_kspace(images)) < 1e-5
    assert "fftshift" in notes(load(np.fft.fftshift(plain, PLANE)))


def test_pairs_of_real_and_imaginary_parts(tmp_path):
    pairs = np.stack([UNDERSAMPLED.real, UNDERSAMPLED.imag], -1)
    assert np.array_equal(load(pairs).data, UNDERSAMPLED)
    assert np.array_equal(load(np.moveaxis(pairs, -1, 0)).data, UNDERSAMPLED)
    assert np.array_equal(load(pairs[0], None).data, UNDERSAMPLED[0])
    compound = pairs.view([("real", "f4"), ("imag", "f4")])[..., 0]
    for name, values in (("kspace", pairs), ("kspace", compound), ("other", compound)):
        with h5py.File(tmp_path / "k.h5", "w") as file:
            file[name] = values
        assert np.array_equal(lr.load(tmp_path / "k.h5", axes=COILS).data, UNDERSAMPLED)


@pytest.mark.parametrize(
    ("version", "axes"),
    [
        *[(version, axes) for version in (5, 7.3) for axes in ("y,x,coil,slice,time", "coil,slice,time,y,x")],
        (7.3, "time,slice,coil,x,y"),
    ],
)
def test_matlab_axes_in_each_usual_order(tmp_path, version, axes):
    cine = np.stack([np.stack([measured(seed=seed)] * 3) for seed in (0, 1)])
    values, path = cine.transpose(3, 4, 2, 0, 1), tmp_path / "k.mat"
    write_matlab_73(path, values) if version == 7.3 else scipy.io.savemat(path, {"k": values})
    scan = lr.load(path, axes=axes)
    assert np.array_equal(scan.data, cine)
    assert scan.time_axis == 1


def test_a_matlab_73_file_is_not_held_whole(tmp_path):
    values = np.repeat(measured((96, 96), 4).transpose(1, 2, 0)[..., None], 150, axis=-1)
    write_matlab_73(tmp_path / "k.mat", values)
    tracemalloc.start()
    first = open_scans(tmp_path / "k.mat", Hints(axes="y,x,coil,slice", slices="0:1")).first
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(first.data, values[..., 0].transpose(2, 0, 1))
    assert peak < values.nbytes / 2


@pytest.mark.parametrize(("order", "axes"), [((1, 2, 0), COILS), ((0, 1, 2), "y,x,coil"), ((1, 0, 2), COILS)])
def test_wrong_axes_are_refused_with_the_right_ones(order, axes):
    with pytest.raises(lr.InputError, match="try --axes") as refusal:
        load(UNDERSAMPLED.transpose(order), axes)
    advice = re.search(r"try --axes (\S+),", str(refusal.value))[1]
    assert np.array_equal(load(UNDERSAMPLED.transpose(order), advice).data, UNDERSAMPLED)


def test_radial_data_and_images_are_not_taken_for_cartesian_kspace():
    images, grid = coil_images((32, 32), 2), np.arange(32) - 16
    angles, radii = np.pi * np.arange(25) / 25, np.arange(-32, 32) / 64
    down, across = (
        np.exp(-2j * np.pi * np.outer(radii, f(angles))[..., None] * grid) for f in (np.cos, np.sin)
    )
    radial = np.einsum("rsy,cyx,rsx->crs", down, images, across, optimize=True)
    for values, cause in (
        (radial, "radial"),
        (radial.swapaxes(1, 2), "radial"),
        (to_image(KSPACE), "images"),
    ):
        with pytest.raises(lr.InputError, match=cause):
            load(values)
        assert load(values, holds="kspace").data.shape == values.shape


def test_3d_kspace_passes_every_check(tmp_path):
    hybrid = np.stack([measured(coils=2, seed=seed) * (6 < seed < 13) for seed in range(20)])
    volume = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid, 0), axis=0, norm="ortho"), 0)
    (tmp_path / "k.hdr").write_text("20 48 40 2")
    (tmp_path / "k.cfl").write_bytes(volume.transpose(0, 2, 3, 1).astype("c8").tobytes("F"))
    assert error(lr.load(tmp_path / "k.cfl").data, hybrid) < 1e-5


@pytest.mark.parametrize("mask", [True, lines(40, 2, 12)])
@pytest.mark.parametrize("level", [0, 0.5])
def test_a_broken_coil_is_left_out(mask, level):
    broken = KSPACE.copy()
    broken[2] = level * noise((48, 40))
    known = {
        "coil_noise": np.diag(np.arange(1.0, 7)),
        "calibration": LazyArray.of(broken * lines(40, 99, 12)),
    }
    scan = load(broken * mask, known=known)
    assert np.array_equal(scan.data, np.delete(KSPACE, 2, 0) * mask)
    assert np.array_equal(scan.calibration, np.delete(KSPACE, 2, 0) * lines(40, 99, 12))
    assert scan.coil_noise.diagonal().real.tolist() == [1, 2, 4, 5, 6]
    assert "Coil 2" in notes(scan)
    assert len(load(broken * mask, skip="broken-coils").data) == 6


def test_a_coil_that_sees_any_slice_is_kept():
    volume = np.stack([KSPACE] * 3)
    volume[1:, 2] = 0
    assert load(volume, "slice,coil,y,x", slices="1:2").data.shape[1] == 6


def test_whitening_is_announced_and_can_be_skipped():
    known = {"coil_noise": np.diag(np.arange(1.0, 7))}
    assert "noise scan" in notes(load(UNDERSAMPLED, known=known))
    assert "noise in the data" in notes(load(UNDERSAMPLED))
    assert error(load(UNDERSAMPLED, known=known, skip="whitening").coil_noise, 3.5 * torch.eye(6)) < 1e-6


@pytest.mark.parametrize("method", ["sense", "hankel"])
@pytest.mark.parametrize("name", ["k.npy", "k.h5"])
def test_the_advice_to_give_a_calibration_scan_works(cli, refused, method, name):
    mask = np.broadcast_to(lines(40, 2, 0), (48, 40))
    np.save("k.npy", KSPACE * mask)
    lr.save(lr.Scan(KSPACE, lr.CartesianFourier(mask.copy()), coils=True), "k.h5")
    np.save("centre.npy", 3j * KSPACE[:, 12:36, 10:30])
    command = ["reconstruct", name, "-o", "x.npy", "--method", method, *["--axes", COILS] * (name == "k.npy")]
    assert "--calibration" in refused(*command)
    cli(*command, "--calibration", "centre.npy")
    assert error(np.load("x.npy"), np.linalg.norm(to_image(KSPACE), axis=0)) < 0.06


def test_a_calibration_file_of_several_arrays_is_not_sent_to_the_key_flag(tmp_path):
    np.savez(tmp_path / "two.npz", first=KSPACE, second=KSPACE)
    with pytest.raises(lr.InputError, match="in a file of its own"):
        load(KSPACE * lines(40, 2, 0), "coil,y,x", calibration=tmp_path / "two.npz")


def test_a_calibration_scan_goes_with_its_slice_and_must_fit(tmp_path):
    volume, path = np.stack([measured(seed=seed) for seed in range(3)]), tmp_path / "centre.npy"
    np.save(path, volume[..., 15:26])
    scan = load(
        np.stack([volume] * 2) * lines(40, 2, 0), "time,slice,coil,y,x", calibration=path, slices="2:"
    )
    assert np.array_equal(scan.calibration[1, 0], volume[2] * lines(40, 99, 11))
    for wrong, cause in (
        (volume[:2], "slice"),
        (volume[:, :3], "coil"),
        (volume * lines(40, 2, 0), "centre"),
    ):
        np.save(path, wrong)
        with pytest.raises(lr.InputError, match=cause):
            load(volume, "slice,coil,y,x", calibration=path)


def test_interleaved_frames_are_calibrated_over_time(cli):
    volume = np.stack([measured(seed=seed) for seed in range(2)])
    frames = np.stack([volume * np.roll(lines(40, 2, 0), frame) for frame in range(4)])
    scan = load(frames, "time,slice,coil,y,x")
    assert error(scan.calibration, np.stack([volume] * 4)) < 1e-6
    assert load(frames[:, 0], "slice,coil,y,x").calibration is None
    np.save("k.npy", frames[:, 0])
    cli(
        "simulate",
        "k.npy",
        "-o",
        "less.h5",
        "--axes",
        "time,coil,y,x",
        "--acceleration",
        2,
        "--center-fraction",
        0.3,
    )
    less = lr.load("less.h5")
    assert torch.equal(less.calibration[0] != 0, (less.data != 0).any(dim=0))


def write_with_header(path, kspace, encoded, shown, center=None):
    """The encoded field of view has pixels of 2 mm, and the shown one is 80 mm square."""
    spaces = "".join(
        f"<{name}><matrixSize><x>{x}</x><y>{y}</y></matrixSize>"
        f"<fieldOfView_mm><x>{height}</x><y>80</y><z>3</z></fieldOfView_mm></{name}>"
        for name, (x, y), height in (("encodedSpace", encoded, 96), ("reconSpace", shown, 80))
    )
    center, last = center or (20, 39)
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace[None]
        file["ismrmrd_header"] = (
            f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}<encodingLimits>'
            f"<kspace_encoding_step_1><maximum>{last}</maximum><center>{center}</center></kspace_encoding_step_1>"
            "</encodingLimits></encoding></ismrmrdHeader>"
        )
    return path


@pytest.mark.parametrize(
    ("stored", "expected", "header"),
    [
        (KSPACE, KSPACE, [(48, 40), (80, 80)]),
        (KSPACE, KSPACE, [(48, 64), (40, 40)]),
        (KSPACE.swapaxes(1, 2), KSPACE, [(48, 40), (40, 40)]),
        (KSPACE[..., 10:], KSPACE * (np.arange(40) >= 10), [(48, 40), (40, 40), (10, 29)]),
        (KSPACE, KSPACE, [(48, 40), (40, 40), (0, 0)]),
    ],
    ids=["interpolated", "unpadded", "swapped", "partial Fourier", "wrong limits"],
)
def test_a_header_that_disagrees_with_its_array(tmp_path, stored, expected, header):
    scan = lr.load(write_with_header(tmp_path / "k.h5", stored, *header))
    assert np.array_equal(scan.data[0], expected)
    assert scan.frame.crop == (40, 40)
    assert np.allclose(scan.frame.affine.diagonal(), [-2, -2, 3, 1])
