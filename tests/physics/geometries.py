"""Awkward geometries, and the comparison that every back end must pass on them."""

import math
from dataclasses import replace

import numpy as np
import torch
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.ct.backends.cpu import CpuBackend, cpu_paths
from lightning_recon.physics.ct.backends.plan import Plan
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.backends.stacks import Stack
from lightning_recon.physics.ct.backends.symmetry import symmetric_stacks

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


@st.composite
def even_geometries(draw):
    """Square images with evenly spaced views, which a slice's turned and mirrored copies can share."""
    geometry = draw(geometries(50))
    views, arc = draw(st.integers(1, 40)), draw(st.sampled_from([np.pi, 2 * np.pi, -np.pi, np.pi / 2]))
    first = draw(st.sampled_from([0.0, -np.pi / 2, 0.3]))
    angles = np.linspace(first, first + arc, views, endpoint=draw(st.booleans()))
    angles = angles.astype(draw(st.sampled_from([np.float64, np.float32]))).astype(float)
    if draw(st.booleans()):
        geometry = replace(geometry, center=(geometry.bins - 1) / 2, shift=0.0)
    return replace(geometry, image_shape=(min(geometry.image_shape),) * 2, angles=angles)


def plans(geometry):
    """Every way that this processor's paths may take such a geometry, whatever it costs."""
    plain, square = [Stack.plain(geometry)], len(set(geometry.image_shape)) == 1
    every = [Plan.of(plain, 0), *([Plan.of(symmetric_stacks(geometry, 8, halve=True), 0)] if square else [])]
    if "avx2" in cpu_paths() and not geometry.curvature:
        every.append(Plan.of(plain, 8))
    if "avx512" in cpu_paths():
        every.append(Plan.of(plain, 16))
        if square and not geometry.curvature:
            every += [Plan.of(symmetric_stacks(geometry, most), 16) for most in (2, 4)]
    return every


def backends(geometry):
    """A back end for each of `plans`."""
    for plan in plans(geometry):
        backend = CpuBackend(geometry, "portable")
        backend.plan = plan
        yield backend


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
