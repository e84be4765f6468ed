"""The PET and SPECT operators against analytic values."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.emission.counts import count_size
from tests.objects import disc, error, half_turn

SIDE, PIXEL, RADIUS, WATER = 64, 4.0, 28, 0.015
BODY = disc((SIDE, SIDE), RADIUS)
ANGLES = np.array([0, 0.4, np.pi / 4, np.pi / 2, 2.5, np.pi, 4.4])
OFFSETS = (np.arange(SIDE) - (SIDE - 1) / 2) * PIXEL
SHARP = {"blur": (0, 0)}


def scanner(kind, angles=ANGLES, **arguments):
    return kind(SIDE, angles, SIDE, PIXEL, PIXEL, **{"attenuation": WATER * BODY} | arguments)


def source(x, y, sigma=1.5 * PIXEL):
    """A small Gaussian of 1 in all, at (x, y) in millimetres."""
    image = np.exp(-((OFFSETS - x) ** 2 + (OFFSETS[:, None] + y) ** 2) / (2 * sigma**2))
    return torch.from_numpy(image / image.sum() / PIXEL**2)


def test_a_uniform_disc():
    inner = np.abs(OFFSETS) < 0.85 * RADIUS * PIXEL
    chords = 2 * np.sqrt((RADIUS * PIXEL) ** 2 - OFFSETS[inner] ** 2)
    pet, spect = scanner(lr.Pet, sensitivity=3), scanner(lr.Spect, sensitivity=3, **SHARP)
    assert np.allclose(pet(BODY)[:, inner], 3 * chords * np.exp(-WATER * chords), rtol=0.02)
    assert np.allclose(spect(BODY)[:, inner], 3 * (1 - np.exp(-WATER * chords)) / WATER, rtol=0.005)


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_a_point_is_attenuated_by_its_whole_line_in_pet_and_by_its_depth_in_spect(x, y):
    image, cos, sin = source(x, y), np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]
    # The source has a width, so the paths are those of each of its pixels.
    rows, columns = np.nonzero(image.numpy() > 1e-5 * float(image.max()))
    xs, ys, activity = OFFSETS[columns], -OFFSETS[rows], image.numpy()[rows, columns] * PIXEL
    across, towards = xs * cos + ys * sin, ys * cos - xs * sin
    half_chord = np.sqrt((RADIUS * PIXEL) ** 2 - across**2)
    for kind, path in ((lr.Pet, 2 * half_chord), (lr.Spect, half_chord - towards)):
        views, expected = scanner(kind)(image).numpy(), activity * np.exp(-WATER * path)
        assert np.allclose(views.sum(axis=1), expected.sum(axis=1), rtol=0.02)
        centres = np.average(across, axis=1, weights=expected)
        assert np.allclose(views @ OFFSETS / views.sum(axis=1), centres, atol=0.15 * PIXEL)


@pytest.mark.parametrize("y", [-90, -2, 86])
def test_the_blur_widens_with_depth(y):
    def variances(blur):
        camera = scanner(lr.Spect, [0, np.pi], attenuation=None, radius=150, blur=blur)
        views = camera(source(0, y)).numpy()
        assert np.allclose(views.sum(axis=1) * PIXEL, 1)
        return views @ OFFSETS**2 * PIXEL

    widths = np.sqrt(8 * np.log(2) * (variances((6, 0.05)) - variances((0, 0))))
    assert np.allclose(widths, 6 + 0.05 * np.array([150 - y, 150 + y]), rtol=0.005)


@pytest.mark.parametrize("bins", [(90, 0.6), (50, 1.0), (20, 2.5)])
def test_without_attenuation_or_blur_spect_is_the_radon_transform(bins):
    image = source(20, -30, 25)[12:-11, 4:-4].float() * disc((41, 56), 19)
    geometry = (image.shape, ANGLES, *bins, 1.0, 0.45 * bins[0])
    assert error(lr.Spect(*geometry, **SHARP)(image), lr.ParallelBeam(*geometry)(image)) < 0.03


@pytest.mark.parametrize(("kind", "turns", "tolerance"), [(lr.Pet, 1, 0.01), (lr.Spect, 2, 0.04)])
def test_fbp_corrects_attenuation(kind, turns, tolerance):
    operator = scanner(kind, turns * half_turn(64), sensitivity=0.3)
    counts, inside = operator(BODY), disc((SIDE, SIDE), 22) > 0
    assert (operator.fbp(counts, "hann")[inside] - 1).abs().max() < tolerance
    assert operator.beam.fbp(counts / 0.3)[SIDE // 2, SIDE // 2] < 0.3


def test_slices_that_share_a_scanner_keep_their_own_attenuation():
    dense = scanner(lr.Spect)
    clear = dense.with_attenuation(0 * BODY)
    for _ in range(2):
        assert torch.equal(dense(BODY), scanner(lr.Spect)(BODY))
        assert torch.equal(clear(BODY), scanner(lr.Spect, attenuation=None)(BODY))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"attenuation": BODY[1:]}, "shape"),
        ({"attenuation": 1000 * BODY - 1000}, "not HU"),
        ({"attenuation": 0.15 * BODY}, "per mm"),
        ({"sensitivity": 0}, "sensitivity"),
        ({"radius": -1}, "radius"),
        ({"blur": 4}, "blur"),
        ({"blur": (1e4, 0)}, "wider than the image"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(lr.InputError, match=words):
        scanner(lr.Spect, **arguments)(BODY)


@given(st.floats(0.05, 3000), st.floats(1e-6, 1e6))
def test_the_size_of_a_count_is_found_in_any_unit(mean, size):
    counts = torch.from_numpy(np.random.default_rng(0).poisson(mean * np.linspace(0, 2, 3000))).float()
    assert count_size(counts * size) == pytest.approx(size, rel=1e-4)
    assert count_size(counts * torch.linspace(1, 2, 3000)) is None
