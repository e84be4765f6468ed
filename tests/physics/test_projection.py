"""The ray transform against ASTRA, scikit-image and analytic values."""

import astra
import numpy as np
import pytest
import torch
from skimage.transform import radon

import lightning_recon as lr
from tests.objects import astra_project, disc, error, half_turn, phantom


@pytest.mark.parametrize("spacing", [1.0, 0.6, 1.7])
def test_parallel_matches_astra(spacing):
    image, angles = phantom(128)[10:-10].contiguous(), half_turn(45)
    expected = astra_project("linear", astra.create_proj_geom("parallel", spacing, 150, angles), image)
    assert error(lr.ParallelBeam(image.shape, angles, 150, spacing)(image), expected) < 1e-3


def test_fan_matches_astra():
    image, angles = phantom(128)[10:-10].contiguous(), 2 * half_turn(45)
    expected = astra_project(
        "line_fanflat", astra.create_proj_geom("fanflat", 1.3, 200, angles, 250, 120), image
    )
    assert error(lr.FanBeam(image.shape, angles, 200, 250, 120, 1.3)(image), expected) < 1e-2


def test_parallel_is_scikit_images_transposed():
    image = phantom(129) * disc((129, 129), 62)
    expected = radon(image.numpy(), np.rad2deg(half_turn(30))).T
    assert error(lr.ParallelBeam(129, half_turn(30))(image), expected) < 1e-2


def test_disc_has_its_chords_in_physical_units():
    angles, pixel, spacing, center = half_turn(12), 0.25, 0.4, 47.3
    t = (np.arange(90) - center) * spacing - pixel * (12 * np.cos(angles) - 7 * np.sin(angles))[:, None]
    chords = 2 * np.sqrt(np.clip((40 * pixel) ** 2 - t**2, 0, None))
    beam = lr.ParallelBeam((120, 140), angles, 90, spacing, pixel, center)
    assert error(beam(disc((120, 140), 40, 12, -7)), chords) < 1e-2


def test_offset_fan_has_the_discs_chords():
    angles = 2 * half_turn(12)[:, None]
    along, ahead = np.exp(1j * angles), 1j * np.exp(1j * angles)
    source = 6 * along - 200 * ahead
    ray = (np.arange(160) - 70.5) * 1.2 * along + 300 * ahead
    distance = ((12 - 7j - source) * np.conj(ray / abs(ray))).imag
    beam = lr.FanBeam((120, 140), angles[:, 0], 160, 200, 100, 1.2, center=70.5, src_offset=6)
    assert (
        error(beam(disc((120, 140), 40, 12, -7)), 2 * np.sqrt(np.clip(40**2 - distance**2, 0, None))) < 1e-2
    )


def test_degrees_for_radians_warn():
    with pytest.warns(UserWarning, match="degrees"):
        lr.ParallelBeam(8, torch.arange(180))


@pytest.mark.parametrize(
    "change",
    [
        {"image_shape": (0, 4)},
        {"angles": []},
        {"angles": [np.nan]},
        {"det_count": 0},
        {"det_spacing": -1},
        {"pixel_size": np.inf},
        {"center": np.nan},
        {"src_dist": 5},
        {"det_dist": -1},
        {"backend": "quantum"},
    ],
)
def test_impossible_geometry_is_refused(change):
    with pytest.raises(lr.InputError):
        lr.FanBeam(**{"image_shape": (16, 16), "angles": [0.0], "det_count": 16, "src_dist": 50} | change)
