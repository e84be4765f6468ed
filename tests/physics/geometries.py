"""Awkward geometries, and the comparison that every back end must pass on them."""

import math

import numpy as np
import torch
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.ct.backends.reference import TorchBackend

SPECIAL = [0.0, 1e-7, -1e-7, math.pi / 2, math.pi, -math.pi / 2]


@st.composite
def geometries(draw, longest=80):
    shape = draw(st.tuples(st.integers(1, longest), st.integers(1, longest)))
    angles = draw(st.lists(st.sampled_from(SPECIAL) | st.floats(-7, 7), min_size=1, max_size=6))
    bins = draw(st.integers(1, 2 * longest))
    spacing = draw(st.sampled_from([1.0, 0.05, 0.5, 2.0, 9.0]) | st.floats(0.2, 5))
    center = draw(st.none() | st.floats(-0.5, 1.5).map(lambda share: share * bins))
    if draw(st.booleans()):
        return lr.ParallelBeam(shape, angles, bins, spacing, center=center).geometry
    source = (math.hypot(*shape) / 2 + 2) * draw(st.sampled_from([1.0, 1.3, 3.0, 1e4]))
    offset = draw(st.sampled_from([0.0, 0.3, -0.1])) * min(source, 50)
    return lr.FanBeam(shape, angles, bins, source, source / 2, spacing, 1.0, center, offset).geometry


def assert_agrees(backend, tolerance, slices=1):
    geometry, rng = backend.geometry, np.random.default_rng(0)
    reference = TorchBackend(geometry)
    for method in ("project", "unsmear", "backproject", "smear"):
        shape = geometry.image_shape if method in ("project", "unsmear") else geometry.data_shape
        given = torch.from_numpy(rng.random((slices, *shape)))
        expected = getattr(reference, method)(given)
        difference = getattr(backend, method)(given.float()) - expected
        # Rounding moves a position by a share of a pixel, which is many bins where those are fine.
        scale = max(1.0, float(expected.max())) * max(1.0, 2 / geometry.spacing)
        assert float(difference.abs().max()) <= tolerance * scale, method
