"""The cone beam against analytic projections, RTK and the fan beam."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import lightning_recon as lr
from tests.physics import rtk_fdk

SPHERES = ((0.0, 0.0, 0.0, 6.5, 1.0), (3.0, -2.0, 2.5, 2.5, 0.5), (-2.5, 1.0, -3.0, 2.0, -0.5))
"""x, y, z, radius and value."""
SKEWED = {"center": 21.3, "center_row": 16.6, "center_slice": 14.2, "tilt": 0.06}


def scanner(views=12, arc=2 * np.pi, **options):
    angles = 0.1 + np.arange(views) * arc / views
    return lr.ConeBeam((30, 32, 34), angles, (36, 40), 60.0, 30.0, 0.7, 0.5, **options)


def sphere_volume(cone, fine=3):
    given = cone.arguments()
    middles = (given["center_slice"], *((side - 1) / 2 for side in cone.image_shape[1:]))
    z, down, x = np.meshgrid(
        *(
            ((np.arange(side * fine) + 0.5) / fine - 0.5 - middle) * given["voxel_size"]
            for side, middle in zip(cone.image_shape, middles, strict=True)
        ),
        indexing="ij",
        sparse=True,
    )
    volume = sum(v * ((x - a) ** 2 + (-down - b) ** 2 + (z - c) ** 2 < r**2) for a, b, c, r, v in SPHERES)
    return F.avg_pool3d(torch.from_numpy(volume).float()[None], fine)[0]


def sphere_projections(cone):
    """Chord lengths, from the documented conventions alone."""
    given = cone.arguments()
    row, column = (
        np.indices(given["det_shape"]) - np.array([given["center_row"], given["center"]])[:, None, None]
    )
    cos, sin = math.cos(given["tilt"]), math.sin(given["tilt"])
    u, v = (
        given["det_spacing"] * one[..., None] for one in (column * cos - row * sin, column * sin + row * cos)
    )
    views = []
    for a in cone.angles:
        along, beam = np.array([math.cos(a), math.sin(a), 0]), np.array([-math.sin(a), math.cos(a), 0])
        rays = (given["src_dist"] + given["det_dist"]) * beam + u * along + v * np.array([0, 0, 1])
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        misses = [np.square(np.cross(rays, s[:3] + given["src_dist"] * beam)).sum(-1) for s in SPHERES]
        views.append(
            sum(
                2 * s[4] * np.sqrt(np.maximum(s[3] ** 2 - m, 0)) for s, m in zip(SPHERES, misses, strict=True)
            )
        )
    return torch.from_numpy(np.stack(views)).float()


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("options", [{}, SKEWED, SKEWED | {"tilt": -0.5}])
def test_projections_of_spheres_are_their_chords(options):
    cone = scanner(**options)
    found, chords = cone(sphere_volume(cone)), sphere_projections(cone)
    assert error(found, chords) < 0.04  # Voxels round off the rims.
    assert float((found / chords)[chords > 6].mean()) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("arc", "options"),
    [(2 * np.pi, {}), (2 * np.pi, SKEWED), (np.pi + 0.4, {}), (2 * np.pi, {"center": 8.2, "tilt": 0.02})],
    ids=["full", "skewed", "short", "offset"],
)
def test_fdk_recovers_spheres_from_their_chords(arc, options):
    cone = scanner(72, arc, **options)
    volume, truth = cone.fbp(sphere_projections(cone)), sphere_volume(cone)
    assert error(volume, truth) < 0.13
    assert float(volume[truth == 1].median()) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float64, 1e-13), (torch.float32, 1e-6)])
def test_the_adjoint_and_the_gradient_of_fdk_are_transposes(dtype, rounding):
    cone, random = scanner(5, **SKEWED), torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(shape, dtype=dtype, generator=random) for shape in (cone.image_shape, cone.data_shape)
    )
    for function, given, other, transpose in (
        (cone, x, y, cone.adjoint),
        (cone.fbp, y, x, lambda x: torch.autograd.functional.vjp(cone.fbp, y, x)[1]),
    ):
        result = function(given).double()
        gap = (result * other).sum() - (given.double() * transpose(other)).sum()
        assert abs(gap) < rounding * result.norm() * 10


def test_fdk_is_rtks():
    cone, projections = rtk_fdk.scan()
    assert error(cone.fbp(projections), torch.from_numpy(np.load(rtk_fdk.STORED))) < 1e-5


def test_the_central_slice_is_the_fan_beam():
    angles = np.linspace(0, 4, 9)
    cone = lr.ConeBeam((5, 20, 24), angles, (7, 30), 40, 25, 1.3, 0.9, center=13.2)
    fan = lr.FanBeam((20, 24), angles, 30, 40, 25, 1.3, 0.9, 13.2)
    x, y = torch.rand(2, *cone.image_shape), torch.rand(2, *cone.data_shape)
    assert error(cone(x)[:, :, 3], fan(x[:, 2])) < 1e-5
    assert error(cone.fbp(y, "hann", 0.8)[:, 2], fan.fbp(y[:, :, 3], "hann", 0.8)) < 1e-5


@pytest.mark.parametrize("options", [{}, SKEWED, SKEWED | {"center_slice": 40}])
def test_slabs_are_slices_of_the_whole(options):
    cone = scanner(5, **options)
    y = torch.rand(cone.data_shape)
    whole, spread = cone.fbp(y), cone.adjoint(y)
    for start, stop in ((0, 3), (14, 15), (22, 30)):
        part, rows = cone.slab(start, stop)
        assert rows.stop - rows.start < 24
        torch.testing.assert_close(part.fbp(y[:, rows]), whole[start:stop], atol=1e-4, rtol=0)
        torch.testing.assert_close(part.adjoint(y[:, rows]), spread[start:stop], atol=1e-4, rtol=0)


def test_a_binned_scanner_measures_binned_projections():
    cone = scanner(**SKEWED)
    coarse = cone.binned(2)
    assert error(sphere_projections(coarse), F.avg_pool2d(sphere_projections(cone), 2)) < 0.04
    assert error(sphere_volume(coarse, 6), F.avg_pool3d(sphere_volume(cone)[None], 2)[0]) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"src_dist": 10}, "inside the volume"),
        ({"volume_shape": (8, 8)}, "volume_shape"),
        ({"det_shape": (0, 8)}, "det_shape"),
        ({"tilt": 1.0}, "radians"),
        ({"center_row": math.nan}, "center_row"),
        ({"det_dist": -1}, "det_dist"),
    ],
)
def test_bad_geometry_is_refused(change, message):
    with pytest.raises(lr.InputError, match=message):
        lr.ConeBeam(**scanner().arguments() | change)
