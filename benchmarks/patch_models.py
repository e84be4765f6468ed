"""The patch models beside their baselines: python -m benchmarks.patch_models DATA [PART ...]"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch.nn.functional as F
from PIL import Image

import lightning_recon as lr
from benchmarks.families import ct_images, measured, mr_images
from benchmarks.real_scans import undersampled
from benchmarks.timing import threads
from lightning_recon.metrics import score
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

ROWS = (
    "wavelet",
    "tv",
    "dictionary",
    "transform",
    "transform rotations=16",
    "transform layers=2",
    "pbdw",
    "pbdw penalty=l1",
    "pano",
    "pano penalty=l1",
    "strollr",
)


def mri(data):
    """fastMRI's random 4x mask and no noise: the cases of `benchmarks.families`."""
    return measured(MriProtocol(4), mr_images(data))[::2]


def coils(data):
    """Measured 8-coil k-space under a random 4x mask, against the fully sampled image."""
    return [undersampled(data / "mri/kspace/brain_8coil.npy", "random")]


def ct(data):
    """One slice, averaged down to 256x256, from 60 views at 40 dB."""
    return measured(CtProtocol(60, snr=40), F.avg_pool2d(ct_images(data)[:1], 2))


def show(cases, row, picture):
    """Print the mean PSNR and CPU time. `picture`, if any, gets the first case's image beside its reference."""
    method, *words = row.split()
    settings = dict(word.split("=") for word in words)
    lr.reconstruct(cases[0][0], method, settings | {"iterations": 1})  # Loads compiled kernels.
    started = time.process_time()
    images = [lr.reconstruct(scan, method, settings).image.abs().numpy() for scan, _ in cases]
    seconds = (time.process_time() - started) / len(cases)
    psnr = np.mean([score(image, truth)["psnr"] for image, (_, truth) in zip(images, cases, strict=True)])
    print(f"| {row} | {psnr:.2f} | {seconds:.1f} |", flush=True)
    if picture:
        truth = np.abs(cases[0][1])
        Image.fromarray(np.uint8(255 * (np.hstack([images[0], truth]) / truth.max()).clip(0, 1))).save(
            picture
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (mri, coils, ct)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    parser.add_argument(
        "--rows", nargs="+", default=ROWS, help='methods with settings, as "pano group_size=16"'
    )
    parser.add_argument("--pictures", type=Path, help="an existing folder for a PNG of each row")
    args = parser.parse_args()
    with threads(1):
        for name in args.parts:
            print(f"\n{parts[name].__doc__}\n\n| Method | PSNR | CPU seconds |\n|---|---|---|")
            cases = parts[name](args.data)
            for row in args.rows:
                show(cases, row, args.pictures and args.pictures / f"{name} {row}.png")
