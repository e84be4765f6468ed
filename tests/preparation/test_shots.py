"""Radial and spiral samples, with their trajectory in every usual form, become the scan that was measured."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from tests.objects import coil_maps, error, phantom
from tests.raw_files import PIXEL, SIDE, THICKNESS, Line, fourier, write_ismrmrd
from tests.shots import GOLDEN, fourier_sum, golden_spokes, spokes_at

IMAGE = np.roll(phantom(SIDE).numpy(), (3, -2), (0, 1))
COIL_IMAGES = IMAGE * coil_maps(IMAGE.shape, 3).numpy()
POINTS = golden_spokes(13, 2 * SIDE)
SAMPLES = fourier_sum(COIL_IMAGES, POINTS)
AS_GIVEN = {"size": SIDE, "skip": "gradient-delays,field-of-view"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(values, name="samples.npy"):
    np.save(name, values)
    return name


def write_cfl(name, values):
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
    values.astype("<c8").T.tofile(f"{name}.cfl")
    return f"{name}.cfl"


def assert_scan(scan, samples=SAMPLES, points=POINTS, side=SIDE):
    assert scan.operator.image_shape == (side, side)
    assert error(scan.data, samples) < 1e-5
    assert error(scan.operator.trajectory, points) < 1e-5


def notes_of(scan):
    return " ".join(scan.origin["notes"])


@settings(max_examples=20)
@given(
    st.sampled_from([(1, None), (2 * np.pi, None), (SIDE, None), (1000 / PIXEL, PIXEL)]),
    st.sampled_from(["pairs", "triples", "complex", "flat"]),
    st.permutations(range(3)),
    st.permutations(range(3)),
)
def test_units_and_layouts_are_recognised(unit, form, order, data_order):
    points = POINTS * unit[0]
    stored = {
        "pairs": points.transpose(order),
        "triples": np.pad(points, ((0, 0), (0, 0), (0, 1))).transpose(order),
        "complex": (points @ [1j, 1]).T,
        "flat": points.reshape(-1, 2),
    }[form]
    assert_scan(lr.load(saved(SAMPLES.transpose(data_order)), trajectory=stored, pixel=unit[1], **AS_GIVEN))


@pytest.mark.parametrize(("scale", "side"), [(1, 2 * SIDE), (SIDE, SIDE), (517, 2 * SIDE)])
def test_the_size_follows_from_the_trajectory(scale, side):
    assert_scan(lr.load(saved(SAMPLES), trajectory=saved(POINTS * scale, "k.npy")), side=side)


def test_barts_files():
    points = np.pad(SIDE * POINTS.T, ((0, 1), (0, 0), (0, 0)))
    scan = lr.load(write_cfl("samples", SAMPLES.T[None]), trajectory=write_cfl("points", points))
    assert_scan(scan)
    assert "Warning" not in notes_of(scan)


def test_a_trajectory_beside_the_samples_is_used(cli):
    np.savez("one.npz", kspace=SAMPLES, traj=POINTS, dcf=np.ones((13, 64)))
    np.savez(
        "two.npz", signal=np.stack([SAMPLES.real, SAMPLES.imag], -1), kx=POINTS[..., 1], ky=POINTS[..., 0]
    )
    scipy.io.savemat("three.mat", {"rawdata": SAMPLES.T, "k": (POINTS @ [1j, 1]).T, "w": np.ones((64, 13))})
    with h5py.File("four.h5", "w") as file:
        file.update(kspace=SAMPLES, trajectory=POINTS)
    for name in ("one.npz", "two.npz", "three.mat", "four.h5"):
        assert_scan(lr.load(name, **AS_GIVEN))
    assert "13 spokes of 64 samples" in cli("info", "three.mat")
    assert_scan(lr.load("three.mat", axes="sample,shot,coil", trajectory="golden", **AS_GIVEN))


def test_cartesian_files_with_similar_names_stay_cartesian():
    ky, kx = np.mgrid[:SIDE, :SIDE] / SIDE - 0.5
    np.savez("grid.npz", kspace=fourier(IMAGE), kx=kx, ky=ky)
    np.savez("named.npz", data=fourier(IMAGE), k=fourier(IMAGE))
    for name in ("grid.npz", "named.npz"):
        assert isinstance(lr.load(name).operator, lr.CartesianFourier)


def changed(index, value):
    points = POINTS.copy()
    points[index] = value
    return points


@pytest.mark.parametrize(
    ("points", "flags", "message"),
    [
        (POINTS[:-1], [], "does not fit"),
        (POINTS[:, 1:], ["--axes", "coil,shot,sample"], "does not fit"),
        (POINTS[..., 0], [], "give (shots, samples, 2)"),
        (changed((2, 3, 0), np.nan), [], "NaN"),
        (changed((2, 3, 0), 0.9), [], "beyond"),
        (2 * POINTS, [], "beyond"),
        (2 * SIDE * POINTS, ["--size", SIDE], "beyond the band of a 32x32 image"),
        (0 * POINTS, [], "does not move"),
        (np.dstack([POINTS, POINTS[..., 0]]), [], "3-D"),
        (POINTS, ["--frames", 14], "from 1 to the 13"),
        (POINTS, ["--angles", "0:180"], "leave out --angles"),
    ],
)
def test_bad_trajectories_get_one_line(refused, points, flags, message):
    words = saved(SAMPLES), "--trajectory", saved(points, "k.npy"), *flags
    assert message in refused("reconstruct", *words, "-o", "out.npy")


def test_other_mistakes_get_one_line(refused):
    def line(*words):
        return refused("reconstruct", *words, "-o", "out.npy")

    assert "--trajectory" in line(saved(SAMPLES), "--axes", "coil,shot,sample")
    assert "swap" in line(saved(SAMPLES), "--axes", "coil,sample,shot", "--trajectory", "golden")
    assert "golden or radial" in line(saved(SAMPLES), "--trajectory", "goldne")
    assert "ambiguous" in line(saved(np.stack([SAMPLES] * 2)), "--trajectory", "golden")
    assert "leave out --trajectory" in line(saved(IMAGE), "--trajectory", "golden", "--angles", "0:180")


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("golden", GOLDEN),
        ("golden", np.radians(23.62814)),
        ("radial", np.pi / 13),
        ("radial", 2 * np.pi / 13),
    ],
)
def test_the_order_of_named_spokes_is_found(name, step):
    points = spokes_at(step * np.arange(13), 2 * SIDE)
    samples = fourier_sum(IMAGE, points)
    assert_scan(lr.load(saved(samples), trajectory=name, **AS_GIVEN), samples, points)


def test_an_asymmetric_echo_and_empty_shots():
    samples = np.pad(SAMPLES[0, :, 20:], ((0, 2), (0, 0)))
    assert_scan(
        lr.load(saved(samples), trajectory="golden", **AS_GIVEN), SAMPLES[0, :, 20:], POINTS[:, 20:] * 64 / 62
    )


@pytest.mark.parametrize("delay", [(0.4, 0.4), (-1.3, 0.6)])
def test_gradient_delays_are_found(delay):
    true = golden_spokes(13, 2 * SIDE, delay)
    noise = 0.01 * np.random.default_rng(0).normal(size=(*SAMPLES.shape, 2)) @ [1, 1j]
    name = saved(fourier_sum(COIL_IMAGES, true) + noise)
    assert np.abs(lr.load(name, trajectory=POINTS, size=SIDE).operator.trajectory - true).max() < 0.03 / 64
    assert np.array_equal(lr.load(name, trajectory=POINTS, **AS_GIVEN).operator.trajectory, POINTS)


def test_a_wrong_trajectory_is_a_poor_fit():
    scan = lr.load(saved(SAMPLES[0]), trajectory=POINTS[np.random.default_rng(0).permutation(13)], size=SIDE)
    for method in ("zero-filled", "sense"):
        fit = lr.reconstruct(scan, method).fit
        assert (fit.level, fit.cause) == ("poor", "trajectory")


def test_an_object_wider_than_the_image_is_cropped_and_not_folded():
    wide = np.roll(np.pad(IMAGE, 16), 12, axis=1)
    name = saved(fourier_sum(wide, golden_spokes(34, 2 * SIDE)))
    whole, narrow = (
        error(
            lr.reconstruct(lr.load(name, trajectory="golden", size=SIDE, skip=skip), "sense").image,
            wide[16:48, 16:48],
        )
        for skip in (None, "field-of-view")
    )
    assert whole < 0.3 < 0.5 * narrow


SLICES = np.stack([SAMPLES[0] * (1 + 0.1 * n + 0.05j * n) for n in range(6)])
STACK = fourier(SLICES, (0,))
STACKED_POINTS = np.stack([np.dstack([POINTS, np.full((13, 64), (n - 3) / 6)]) for n in range(6)])


@pytest.mark.parametrize(
    ("samples", "points", "axes"),
    [
        (SLICES, POINTS, "slice,shot,sample"),
        (STACK, POINTS, "slice,shot,sample"),
        (STACK.swapaxes(0, 1), "golden", "shot,partition,sample"),
        (STACK, STACKED_POINTS, None),
        (STACK.swapaxes(0, 1).reshape(-1, 64), STACKED_POINTS.swapaxes(0, 1).reshape(-1, 64, 3), None),
    ],
)
def test_stacks_of_stars_become_slices(samples, points, axes):
    assert_scan(lr.load(saved(samples), trajectory=points, axes=axes, slices="1:5", **AS_GIVEN), SLICES[1:5])


def test_frames_are_binned_or_named_and_kept_in_a_scan_file():
    points = golden_spokes(25, 64)
    samples = fourier_sum(COIL_IMAGES, points)
    frames, paths = samples[:, :24].reshape(3, 3, 8, 64).swapaxes(0, 1), points[:24].reshape(3, 8, 64, 2)
    lr.save(lr.load(saved(samples), trajectory="golden", frames=3, **AS_GIVEN), "scan.h5")
    for scan in (
        lr.load("scan.h5"),
        lr.load(saved(frames), trajectory="golden", axes="time,coil,shot,sample", **AS_GIVEN),
        lr.load(saved(frames), trajectory=paths, axes="time,coil,shot,sample", **AS_GIVEN),
    ):
        assert error(scan.data, frames) < 1e-5
        assert error(scan.trajectories, paths) < 1e-5
    repeated = lr.load(saved(frames[[0, 0]]), trajectory="golden", axes="time,coil,shot,sample", **AS_GIVEN)
    assert repeated.trajectories is None


def raw_shots(samples, scale=1.0, height=0.0, **counters):
    weights = np.linalg.norm(POINTS, axis=-1, keepdims=True)
    paths = np.dstack([scale * POINTS, weights]) if scale else [()] * 13
    return [
        Line(samples[:, n], {"line": n, **counters}, height=height, trajectory=paths[n]) for n in range(13)
    ]


@pytest.mark.parametrize("scale", [1, SIDE, 2 * SIDE, 1000 / PIXEL, 0])
def test_ismrmrd(scale):
    noise = np.random.default_rng(0).normal(size=(3, 2000, 2)) @ [1, 1j]
    path = write_ismrmrd(
        Path("raw"), [Line(noise, flags=("noise",)), *raw_shots(SAMPLES, scale)], kind="radial"
    )
    scan = lr.load(path, trajectory=None if scale else "golden")
    assert_scan(scan)
    assert error(scan.coil_noise, 2 * np.eye(3)) < 0.1


def test_an_ismrmrd_stack_is_placed_like_a_cartesian_one(cli):
    stack = fourier(SLICES[:, None], (0,))
    shots = [line for n in range(6) for line in raw_shots(stack[n], partition=n)]
    lines = [Line(np.ones((1, 64)), {"line": y, "partition": n}) for n in range(6) for y in range(SIDE)]
    radial = write_ismrmrd(Path("radial"), shots, 6, 4, kind="goldenangle")
    assert_scan(lr.load(radial), SLICES[1:5])
    cli("reconstruct", radial, "--method", "zero-filled", "-o", "out.nii")
    assert nibabel.load("out.nii").header.get_zooms() == (PIXEL, PIXEL, THICKNESS)
    assert np.allclose(
        lr.load(radial).frame.affine, lr.load(write_ismrmrd(Path("grid"), lines, 6, 4)).frame.affine
    )


def test_ismrmrd_slices_and_frames():
    shots = [
        line
        for frame in range(2)
        for number, height in enumerate((5.0, 0.0))
        for line in raw_shots(
            (1 + frame + 2 * number) * SAMPLES, height=height, slice=number, repetition=frame
        )
    ]
    scan = lr.load(write_ismrmrd(Path("raw"), shots, kind="spiral"))
    assert_scan(scan, np.multiply.outer([[3, 1], [4, 2]], SAMPLES))


def test_the_measured_heart_needs_no_flags(shared):
    heart = lr.load(shared / "mri/radial/heart_25_spokes.mat")
    assert (heart.data.shape, heart.operator.image_shape) == ((12, 25, 256), (256, 256))
    assert "Gradient delays" in notes_of(heart)
