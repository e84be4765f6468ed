"""Each method's peak memory beside its `footprint`'s estimate: python -m benchmarks.memory [METHOD ...]

Linux only. A run is refused by the estimate, so the ratio should lie a little above 1.
"""

import argparse
import ctypes
import gc
import logging
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import torch.nn.functional as F

import lightning_recon as lr
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.table import METHODS
from lightning_recon.physics.cone_simulation import ConeProtocol
from lightning_recon.physics.phantoms import random_phantom
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

SHORT = {"iterations": 2, "stages": 2, "steps": 2}
"""The peak comes in the first iterations."""
M_MMAP_THRESHOLD = -3


class Pooling(lr.Operator):
    """An operator of volumes that takes hardly any memory itself."""

    def __init__(self, side):
        super().__init__()
        self.image_shape, self.data_shape = (side,) * 3, (side // 2,) * 3

    def forward(self, image):
        return F.avg_pool3d(image[None], 2)[0]

    def adjoint(self, data):
        return F.interpolate(data[None, None], scale_factor=2)[0, 0] / 8

    def estimate_noise(self, data, weights=None):
        return 0.01


def cone_scan(image, side, views):
    """Tall, so that the fixed buffers of the projector and of `auto`'s trial count little, as in a real volume."""
    volume = F.interpolate(image[None, None, None], (3 * side, side, side))[0, 0]
    protocol = ConeProtocol(views, snr=40, cone=(20 * side, 0))
    return next(protocol.measure_slices(lambda: iter(volume), Frame(), 0))


def scans(side):
    """One scan for each term of the estimate."""
    image, small = (random_phantom(n, np.random.default_rng(0)) for n in (side, side // 8))
    half = image[::2, ::2]
    volume = Pooling(side // 6 // 2 * 2)
    stack = F.interpolate(image[None, None, None], volume.image_shape)[0, 0]
    return {
        "CT, large image": CtProtocol(16, snr=40).measure(image, Frame(), 0),
        "CT, many views": CtProtocol(6 * side, snr=40).measure(small, Frame(), 0),
        "MRI": MriProtocol(4, "lines", snr=40).measure(image, Frame(), 0),
        "MRI, 12 coils": MriProtocol(3, "lines", snr=30, coils=12).measure(half, Frame(), 0),
        "Volume": lr.Scan(volume(stack), volume),
        "Cone, large volume": cone_scan(image, side // 4, 16),
        "Cone, many views": cone_scan(image, side // 16, 4 * side),
    }


def status(name):
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak(scan, name):
    """The bytes that a reconstruction adds to the resident memory at its peak, or `None` if it does not apply."""
    settings = {field.name: SHORT[field.name] for field in fields(METHODS[name]) if field.name in SHORT}
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = status("VmRSS")
    try:
        lr.reconstruct(scan, name, settings)
    except lr.InputError:
        return None
    return status("VmHWM") - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    parser.add_argument("--side", type=int, default=512, help="of the large image")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**19)  # Freed arrays then leave at once, as large ones do.
    warm_up, measured = scans(96), scans(args.side)
    print("| Method | Scan | Peak, MB | Over the estimate |\n|---|---|---|---|")
    for name in args.methods:
        for label, scan in measured.items():
            if peak(warm_up[label], name) is not None and (size := peak(scan, name)) is not None:
                ratio = size / METHODS[name].footprint.size(Sizes.of(scan))
                print(f"| {name} | {label} | {size / 1e6:.0f} | {ratio:.2f} |", flush=True)
