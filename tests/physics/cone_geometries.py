"""Awkward cone beams, and a run of the kernels on them that needs a process of its own.

`guarded` puts forbidden pages next to the CPU kernels' buffers, so that reaching outside one kills the process.
`triton` needs the interpreter chosen before Triton is imported.
"""

import sys
import warnings

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.ct.backends import arguments
from lightning_recon.physics.ct.backends.cpu import cpu_paths
from lightning_recon.physics.ct.cone import cpu
from lightning_recon.physics.ct.cone.geometry import ConeGeometry
from lightning_recon.physics.ct.cone.selection import difference_from_reference
from lightning_recon.physics.ct.geometry import Geometry
from tests.physics.guard_pages import fenced

CPU = torch.device("cpu")


@st.composite
def cone_geometries(draw, longest=70, spacings=(0.15, 0.6, 0.9, 1.0, 1.2, 2.3, 40.0)):
    slices, rows = (draw(st.integers(1, longest)) for _ in range(2))
    height, width, bins = (draw(st.integers(1, longest // 3)) for _ in range(3))
    angles = draw(
        st.lists(st.floats(0, 7) | st.sampled_from(np.arange(8) * np.pi / 4), min_size=1, max_size=2)
    )
    spacing = draw(st.sampled_from(spacings))
    source = (np.hypot(height, width) / 2 + 2) * draw(st.sampled_from([1, 2, 30]))
    center, center_row, center_slice = (side * draw(st.floats(-0.2, 1.2)) for side in (bins, rows, slices))
    fan = Geometry((height, width), np.array(angles), bins, spacing, center, 1.0, 1 / source)
    return ConeGeometry(
        fan, slices, center_slice, rows, center_row, spacing * draw(st.sampled_from([1, 1.1]))
    )


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(cone_geometries(), st.booleans(), st.booleans())
def guarded(geometry, joseph, at_end):
    arguments.zeros = lambda *shape: fenced(shape, at_end)
    for path in cpu_paths():
        assert difference_from_reference(cpu.CpuCone(geometry, joseph, path), CPU) < 2e-5


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(cone_geometries(longest=9, spacings=(0.6, 1.0, 2.3)), st.booleans())
def triton_kernels_agree(geometry, joseph):
    from lightning_recon.physics.ct.cone.triton_backend import TritonCone

    assert difference_from_reference(TritonCone(geometry, joseph), CPU) < 1e-4


def triton():
    triton_kernels_agree()
    warnings.filterwarnings("error", "the triton projector")
    found, expected = (
        lr.ConeBeam((3, 5, 4), [0.8, 3.5], (4, 6), 12, 6, 1.2, center=2.2, center_slice=0.7, backend=name)
        for name in ("triton", "torch")
    )
    x, y = torch.rand(found.image_shape), torch.rand(found.data_shape)
    for use in (lambda cone: cone(x), lambda cone: cone.adjoint(y), lambda cone: cone.fbp(y)):
        torch.testing.assert_close(use(found), use(expected), atol=1e-4, rtol=0)


if __name__ == "__main__":
    {"guarded": guarded, "triton": triton}[sys.argv[1]]()
    print("agrees")
