"""Run the CPU kernels with forbidden pages next to their buffers. Reading outside one kills this process."""

import ctypes
import math
import mmap

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon.physics.ct.backends import cpu
from tests.physics.geometries import geometries

_FENCE = 16 * mmap.PAGESIZE


def fenced(shape, at_end):
    size = 4 * math.prod(shape)
    usable = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, usable + 2 * _FENCE), np.uint8)
    for start in (0, _FENCE + usable):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), _FENCE, 0) == 0
    return memory[_FENCE + (usable - size) * at_end :][:size].view(np.float32).reshape(shape)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(geometries(), st.booleans())
def run(geometry, at_end):
    cpu._zeros = lambda *shape: fenced(shape, at_end)
    for path in cpu.cpu_paths():
        backend = cpu.CpuBackend(geometry, path)
        sinogram = backend.project(torch.ones(1, *geometry.image_shape))
        assert (backend.backproject(sinogram) + backend.smear(sinogram)).isfinite().all()


if __name__ == "__main__":
    run()
    print("no fault")
