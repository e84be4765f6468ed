"""The methods for dynamic MRI, and the convolutional dictionary: python -m benchmarks.dynamic DATA [PART ...]

Times are CPU seconds, so set OMP_NUM_THREADS=1 for those of one core. The part `memory` needs Linux.
"""

import argparse
import ctypes
import gc
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

import lightning_recon as lr
from benchmarks.families import measured, mr_images
from benchmarks.memory import status
from lightning_recon.cli import main
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.metrics import score
from lightning_recon.physics.simulation import MriProtocol

METHODS = (("lowrank-sparse", {}), ("lowrank-sparse", {"sparsity": "dictionary"}), ("online-dictionary", {}))
FRAMES_A_BEAT, FRAMES_A_BREATH = 20, 50


def compare(cases, methods):
    print("| Method | PSNR | SSIM | Seconds |\n|---|---|---|---|")
    for method, settings in methods:
        rows = []
        for scan, truth in cases:
            started = time.process_time()
            image = lr.reconstruct(scan, method, settings).image
            seconds, scores = time.process_time() - started, score(image.numpy(), truth)
            rows.append((scores["psnr"], scores["ssim"], seconds))
        psnr, ssim, seconds = np.mean(rows, axis=0)
        print(f"| {method} {settings or ''} | {psnr:.2f} | {ssim:.3f} | {seconds:.0f} |", flush=True)


def beating(image, seed, breath=0.0, vigour=0.0):
    """Return a beat of a still heart slice: its middle contracts and flickers, and each frame has its own noise.

    With `vigour` the heart is also brighter, and swings sideways.
    """
    generator, image = torch.Generator().manual_seed(seed), torch.as_tensor(image / image.max()).float()
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in image.shape), indexing="ij")
    heart, frames = torch.exp(-(x * x + y * y) / (2 * 0.17**2)), []
    image = image * (1 + 2 * vigour * heart)
    for t in range(FRAMES_A_BEAT):
        beat = np.sin(np.pi * t / FRAMES_A_BEAT) ** 2 * heart
        across, down = 0.05 * vigour * beat, breath * np.sin(2 * np.pi * t / FRAMES_A_BREATH)
        grid = torch.stack([x * (1 + 0.45 * beat) + across, y * (1 + 0.45 * beat) + down], dim=-1)
        frame = F.grid_sample(image[None, None], grid[None], "bicubic", align_corners=True)[0, 0]
        flow = F.interpolate(torch.randn(1, 1, 64, 64, generator=generator), image.shape, mode="bicubic")[
            0, 0
        ]
        noise = 0.005 * torch.randn(image.shape, generator=generator)
        frames.append((frame * (1 + 0.08 * heart * flow) + noise).abs())
    return torch.stack(frames)


def cine_frames(data):
    return torch.from_numpy(np.load(data / "mri/dynamic/cine.npz")["frames"].astype(np.float32))


def cine(data):
    """20 frames of 256x256 at 8x, with other random columns in each."""
    compare(measured(MriProtocol(8, dynamic=True), [cine_frames(data)]), METHODS)


def moving(data):
    """What the defaults were fitted on: strips of four training slices that are made to move, at 8x."""
    hearts = [volume.images for volume in find_volumes(data / "mri/train") if "heart" in volume.name]
    strips = [
        beating(hearts[8][1], 0)[:, 70:134],
        beating(hearts[38][2], 1, breath=0.01)[:, 120:184],
        beating(hearts[0][1], 2, vigour=1)[:, 80:128],
        beating(hearts[24][1], 3, vigour=1)[:, 128:176],
    ]
    compare(measured(MriProtocol(8, dynamic=True), strips), METHODS)


def memory(data):
    """The peak MB that `reconstruct` adds from file to file, for the cine at 128x128 repeated. One iteration."""
    frames, counts = F.avg_pool2d(cine_frames(data), 2), (20, 80, 320)
    print(f"| Method | {' | '.join(f'{count} frames' for count in counts)} |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            ((scan, _),) = measured(MriProtocol(8, "lines", dynamic=True), [frames.repeat(count // 20, 1, 1)])
            lr.save(scan, f"{folder}/{count}.h5")

        def peak(method, count):
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
            before, files = status("VmRSS"), [f"{folder}/{count}.h5", "-o", f"{folder}/out.h5", "--overwrite"]
            if main(["reconstruct", *files, "--method", method, "--set", "iterations=1"]):
                raise SystemExit(f"{method} failed")
            return f"{(status('VmHWM') - before) / 1e6:.0f}"

        for method in ("online-dictionary", "lowrank-sparse"):
            peak(method, counts[0])  # Imports and compiles.
            print(f"| {method} | {' | '.join(peak(method, count) for count in counts)} |", flush=True)


def convolutional(data):
    """The first two slices of the families' MRI row: fastMRI's random 4x mask, and no noise."""
    methods = (("tv", {}), ("dictionary", {}), ("dictionary", {"model": "convolutional"}))
    compare(measured(MriProtocol(4), mr_images(data)[:2]), methods)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cine, moving, memory, convolutional)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    args = parser.parse_args()
    for name in args.parts:
        print(f"\n{parts[name].__doc__}\n")
        parts[name](args.data)
