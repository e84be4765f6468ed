"""Image quality with default settings on the validation scans, beside SigPy.

python -m benchmarks.quality ct|mri DATA [METHOD ...]
"""

import argparse
import time
from pathlib import Path

import numpy as np

import lightning_recon as lr
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.io.scoring import score_against
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.preparation.simulation import simulate

SIGPY_WEIGHTS = (1e-3, 3e-3, 1e-2, 3e-2)


def sigpy_wavelet(scan, weight):
    """100 iterations of L1WaveletRecon, with `weight` relative to the zero-filled image's peak."""
    from sigpy.mri.app import L1WaveletRecon

    maps, mask = np.ones((1, *scan.operator.image_shape), np.complex64), scan.operator.mask.float().numpy()
    peak = float(scan.operator.adjoint(scan.data).abs().max())
    apps = (
        L1WaveletRecon(data[None], maps, weight * peak, mask, show_pbar=False) for data in scan.data.numpy()
    )
    return np.stack([app.run() for app in apps])


def report(name, reconstruct, cases):
    started = time.perf_counter()
    images = [reconstruct(scan) for scan, _ in cases]
    seconds = (time.perf_counter() - started) / sum(len(stack) for _, stack in cases)
    scores = [score_against(image, stack) for image, (_, stack) in zip(images, cases, strict=True)]
    snr, psnr, ssim = (np.mean([one[key] for one in scores]) for key in ("snr", "psnr", "ssim"))
    print(f"| {name} | {snr:.2f} | {psnr:.2f} | {ssim:.3f} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modality", choices=("ct", "mri"))
    parser.add_argument("data", type=Path)
    parser.add_argument("methods", nargs="+", help="method names, or sigpy")
    args = parser.parse_args()
    protocol = CtProtocol(60, snr=40) if args.modality == "ct" else MriProtocol(4)
    stacks = [volume.images for volume in find_volumes(args.data)]
    cases = [(simulate(stack, protocol, seed).read(), stack) for seed, stack in enumerate(stacks)]
    print("| Method | SNR | PSNR | SSIM | s a slice |\n|---|---|---|---|---|")
    for name in args.methods:
        if name == "sigpy":
            for weight in SIGPY_WEIGHTS:
                report(
                    f"SigPy, weight {weight:g}",
                    lambda scan, weight=weight: sigpy_wavelet(scan, weight),
                    cases,
                )
        else:
            report(name, lambda scan, name=name: lr.reconstruct(scan, name).image.numpy(), cases)
