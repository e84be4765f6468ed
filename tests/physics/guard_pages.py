"""Run the CPU kernels with forbidden pages next to their buffers. Reading outside one kills this process."""

import ctypes
import math
import mmap

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon.physics.ct.backends import arguments
from tests.physics.geometries import backends, even_geometries, geometries

_FENCE = 16 * mmap.PAGESIZE


def fenced(shape, at_end, dtype=np.float32):
    size = np.dtype(dtype).itemsize * math.prod(shape)
    usable = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, usable + 2 * _FENCE), np.uint8)
    for start in (0, _FENCE + usable):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), _FENCE, 0) == 0
    return memory[_FENCE + (usable - size) * at_end :][:size].view(dtype).reshape(shape)


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(geometries() | even_geometries(), st.booleans(), st.sampled_from([1, 3, 5, 8, 11, 16]))
def run(geometry, at_end, most):
    arguments.zeros = lambda *shape, dtype=np.float32: fenced(shape, at_end, dtype)
    for backend in backends(geometry):
        slices = backend.plan.groups(most)[0].stop
        images, sinograms = (
            fenced((slices, *shape), at_end) for shape in (geometry.image_shape, geometry.data_shape)
        )
        images[:] = 1
        for projector in backend._projectors(slices):
            projector.project(images, sinograms)
            projector.backproject(sinograms, images)
            projector.smear(sinograms, images)
        assert np.isfinite(images).all()


if __name__ == "__main__":
    run()
    print("no fault")
