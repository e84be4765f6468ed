"""CT's geometry from the measurements alone, on analytic sinograms of discs."""

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.ct.noise_level import counting_weights
from lightning_recon.preparation.ct.axis import estimate_axis

# Density, radius, x and y, in units of the object's radius.
BODY = [(1, 0.9, 0.05, 0), (0.8, 0.2, 0.4, 0.3), (-0.6, 0.15, -0.3, 0.2), (1, 0.07, 0.05, -0.15)]
OFF_CENTRE, WIRE = [(1, 0.2, 0.6, -0.4)], [(20, 0.02, -0.3, 0.8)]
HALF, FULL = np.arange(0, 180.0, 2), np.arange(0, 360.0, 2)


def sinogram(degrees=HALF, bins=64, radius=28, center=None, noise=0.005, discs=BODY, source=np.inf):
    """Line integrals of about 2 at most. With a `source`, of a fan whose detector is at the axis."""
    offsets = (np.arange(3 * bins) - 1) / 3 - ((bins - 1) / 2 if center is None else center)
    fan = np.arctan(offsets / source)
    angles, distances, total = np.deg2rad(degrees)[:, None] - fan, offsets * np.cos(fan) / radius, 0
    for density, size, x, y in discs:
        aside = distances - x * np.cos(angles) - y * np.sin(angles)
        total = total + 2 * density * np.sqrt((size**2 - aside**2).clip(0))
    clean = total.reshape(len(degrees), bins, 3).mean(axis=2)
    return (clean + np.random.default_rng(0).normal(0, noise, clean.shape)).astype(np.float32)


def error(image, radius=28):
    """Relative to the true image, within the inscribed circle."""
    size = image.shape[-1]
    grid = (np.arange(3 * size) - (3 * size - 1) / 2) / 3 / radius
    truth = sum(d / radius * (np.hypot(grid - x, grid[:, None] + y) < r) for d, r, x, y in BODY)
    truth = truth.reshape(size, 3, size, 3).mean(axis=(1, 3))
    inside = np.hypot(grid[1::3], grid[1::3, None]) * radius < size / 2 - 2
    return np.linalg.norm((image.numpy() - truth)[inside]) / np.linalg.norm(truth[inside])


@pytest.fixture
def load(tmp_path):
    def load(values, degrees=HALF, **hints):
        np.save(tmp_path / "a.npy", values)
        return lr.load(tmp_path / "a.npy", **{"angles": np.deg2rad(degrees)} | hints)

    return load


@pytest.fixture
def load_exchange(tmp_path):
    def load(values, theta):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = 1e4 * np.exp(-values[:, None]), theta
            file["exchange/data_white"] = np.full((2, 1, values.shape[1]), 1e4)
        return lr.load(tmp_path / "a.h5")

    return load


def notes(scan):
    return " ".join(scan.origin["notes"])


@pytest.mark.parametrize(
    ("degrees", "radius", "center"),
    [
        (HALF, 24, 35.2),
        (HALF, 24, 27.6),
        (HALF[:70], 24, 35),
        (HALF[::5], 24, 28),
        (HALF, 60, 34),
        (FULL, 60, 29),
    ],
)
def test_finds_the_axis_of_a_bare_sinogram(load, degrees, radius, center):
    values = sinogram(degrees, radius=radius, center=center)
    scan = load(values, degrees)
    assert scan.origin["center"] == pytest.approx(center, abs=0.3)
    assert "rotation axis is at column" in notes(scan)
    assert load(values, degrees, center=30).origin["center"] == 30


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    discs=st.sampled_from([BODY, OFF_CENTRE, WIRE]),
    views=st.sampled_from([6, 15, 40, 120]),
    arc=st.sampled_from([30, 60, 120, 180, 220, 360]),
    noise=st.sampled_from([0, 0.02, 0.5]),
    source=st.sampled_from([np.inf, 120]),
    hardening=st.sampled_from([0, 0.1]),
)
def test_a_centred_scan_is_left_as_it_is(tmp_path_factory, discs, views, arc, noise, source, hardening):
    degrees, path = 20 + np.arange(views) * arc / views, tmp_path_factory.mktemp("centred") / "a.npy"
    values = sinogram(degrees, noise=noise, discs=discs, source=source)
    np.save(path, values - hardening * sinogram(degrees, noise=0, discs=discs, source=source) ** 2)
    np.savetxt(path.with_suffix(".txt"), degrees)
    fan = None if source == np.inf else (source, 0)
    scan = lr.load(path, angles=str(path.with_suffix(".txt")), fan=fan, holds="line-integrals")
    assert (scan.operator.geometry.center, scan.operator.image_shape) == (31.5, (64, 64))
    assert scan.data.shape == (views, 64)
    assert np.allclose(scan.operator.angles, np.deg2rad(degrees))


def test_says_when_the_views_cannot_tell(load):
    scan = load(sinogram(HALF[:10], noise=0.1), HALF[:10])
    assert "stays in the middle" in notes(scan)


@pytest.mark.parametrize("centers", [(29.5, 31.5, 33.5), np.linspace(35, 31, 11)])
def test_follows_a_tilted_axis(load, tmp_path, centers):
    values = np.stack([sinogram(radius=24, center=center) for center in centers])
    lr.save(load(values), tmp_path / "scan.h5")
    images = lr.reconstruct(lr.load(tmp_path / "scan.h5"), "fbp").image
    assert max(error(image, 24) for image in images) < 0.09
    assert torch.equal(load(values, slices="0:1").data[0], load(values).data[0])
    assert error(lr.reconstruct(load(values, skip="tilt"), "fbp").image[0], 24) > 0.2


def test_different_slices_are_no_tilt(load):
    values = np.stack([sinogram(discs=discs, noise=0.05) for discs in (BODY, OFF_CENTRE, WIRE, BODY)])
    assert np.array_equal(load(values).data, values)


@pytest.mark.parametrize("source", [np.inf, 200])
@pytest.mark.parametrize("center", [7.3, 54.6])
def test_joins_a_half_acquisition(load, center, source):
    values = sinogram(FULL, radius=50, center=center, source=source)
    scan = load(values, FULL, fan=None if source == np.inf else (source, 0))
    image = lr.reconstruct(scan, "tv").image
    assert image.shape[-1] >= 100
    assert error(image, 50) < 0.06


@pytest.mark.parametrize("method", ["fbp", "tv"])
@pytest.mark.parametrize(("degrees", "radius", "center"), [(HALF, 65, 31.5), (HALF, 42, 33), (FULL, 90, 10)])
def test_continues_a_truncated_sinogram(load, method, degrees, radius, center):
    values = sinogram(degrees, radius=radius, center=center)
    scan = load(values, degrees)
    assert "truncated" in notes(scan)
    assert error(lr.reconstruct(scan, method).image, radius) < 0.2
    measured_noise = scan.operator.estimate_noise(torch.from_numpy(values))
    assert scan.operator.estimate_noise(scan.data, scan.weights) == pytest.approx(measured_noise)
    assert load(values, degrees, skip="field-of-view").data.shape == values.shape


def test_an_image_that_fills_its_corners_is_not_truncated(load):
    image = torch.from_numpy(np.random.default_rng(0).random((8, 8)).repeat(8, 0).repeat(8, 1))
    scan = load(lr.ParallelBeam(64, np.deg2rad(HALF))(image).numpy())
    assert (scan.data.shape, scan.operator.image_shape) == ((90, 64), (64, 64))


@pytest.mark.parametrize("size", [32, 21])
def test_a_small_size_shows_the_centre(load, size):
    image = lr.reconstruct(load(sinogram(), size=size), "tv").image
    assert image.shape == (size, size)
    assert error(image) < 0.05


GOLDEN = np.arange(55) * 111.246


@pytest.mark.parametrize("degrees", [GOLDEN, HALF, np.linspace(-3, 3, 31), np.arange(0, 720.0, 7)])
@pytest.mark.parametrize("to_stored", [np.asarray, np.deg2rad])
def test_tells_radians_from_degrees(load, load_exchange, tmp_path, degrees, to_stored):
    if np.ptp(degrees) < 7 and to_stored is np.deg2rad:
        degrees = 10 * degrees
    values = sinogram(degrees, radius=26, center=33)
    np.savetxt(tmp_path / "angles.txt", to_stored(degrees))
    for scan in (
        load_exchange(values, to_stored(degrees)),
        load(values, angles=str(tmp_path / "angles.txt")),
    ):
        assert np.allclose(np.exp(1j * scan.operator.angles), np.exp(1j * np.deg2rad(degrees)))


@pytest.mark.parametrize(
    "theta",
    [np.append(HALF, 180), np.r_[0, 0, HALF, 178, 178], np.zeros(90), np.zeros(0)],
    ids=["closing", "flats", "zeros", "empty"],
)
def test_mends_stored_angles(load_exchange, theta):
    assert np.allclose(load_exchange(sinogram(), theta).operator.angles, np.deg2rad(HALF))


def test_refuses_angles_that_it_cannot_match(load_exchange):
    with pytest.raises(lr.InputError, match="--angles"):
        load_exchange(sinogram(), np.arange(97.0))


@pytest.mark.parametrize("noise", [0, 0.02, 0.3])
@pytest.mark.parametrize("views", [60, 181])
def test_notices_a_closing_view(load, views, noise):
    for closes in (False, True)[: 1 if noise else 2]:
        degrees = np.linspace(0, 360, views, endpoint=closes)
        scan = load(sinogram(degrees, noise=noise), angles="0:360")
        assert np.allclose(scan.operator.angles, np.deg2rad(degrees))


@pytest.mark.parametrize("bins", [80, 96, 128, 256])
def test_edges_are_not_taken_for_photon_noise(bins):
    clean = sinogram(np.arange(180.0), bins, 0.45 * bins, noise=0)
    assert counting_weights(torch.from_numpy(clean)) is None
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-2 * clean))
    assert counting_weights(torch.from_numpy(-np.log(counts / 1e4))) is not None


def test_the_helsinki_scan_keeps_its_geometry(shared):
    scan = lr.load(shared / "ct/measured/htc2022_ta_full.mat", size=512)
    assert (scan.operator.geometry.center, scan.operator.image_shape) == (279.5, (512, 512))


def test_the_error_of_an_axis_grows_with_the_noise():
    geometry = lr.ParallelBeam(64, np.deg2rad(HALF)).geometry
    clean, noisy = (estimate_axis(sinogram(center=33, noise=noise), geometry) for noise in (0.005, 0.2))
    assert clean.error < 0.1 < noisy.error
    assert abs(noisy.column - 33) < 3 * noisy.error
