"""The review's method families beside their baselines: python -m benchmarks.families DATA [PART ...]"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from benchmarks.real_scans import undersampled
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.evaluation.suite import HU_SPAN
from lightning_recon.metrics import score
from lightning_recon.physics.ct.fbp import FILTERS
from lightning_recon.physics.intensity import WATER_PER_MM
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

PIXEL_MM = 0.75
FBPS = [{"filter": name, "cutoff": cutoff} for name in FILTERS for cutoff in (0.2, 0.3, 0.4, 0.5, 0.7, 1.0)]


def measured(protocol, images):
    return [(protocol.measure(image, Frame(), seed), image.numpy()) for seed, image in enumerate(images)]


def ct_images(data):
    """Every fourth slice."""
    return torch.from_numpy(np.load(data / "ct/val/aapm_val.npz")["images"][::4]).float()


def mr_images(data):
    """Every third slice."""
    return [torch.from_numpy(one) for volume in find_volumes(data / "mri/val") for one in volume.images][::3]


def run(cases, method, settings):
    """Mean SNR, PSNR and seconds. `settings` may be a function of the case's number."""
    rows = []
    for number, (scan, truth) in enumerate(cases):
        started = time.perf_counter()
        image = lr.reconstruct(scan, method, settings(number) if callable(settings) else settings).image
        seconds, scores = time.perf_counter() - started, score(image.numpy(), truth)
        rows.append((scores["snr"], scores["psnr"], seconds))
    return np.mean(rows, axis=0)


def show(cases, method, settings=None, label=None):
    snr, psnr, seconds = run(cases, method, settings)
    print(f"| {method} {label or settings or ''} | {snr:.2f} | {psnr:.2f} | {seconds:.1f} |", flush=True)


def best_fbp(cases):
    """The filter is picked on the scored images, in the baseline's favour."""
    show(cases, "fbp", max(FBPS, key=lambda settings: run(cases, "fbp", settings)[0]))


def low_dose(data):
    """360 views of 1e4 photons a ray, with water at 0.0192/mm."""
    attenuation = HU_SPAN / 1000 * WATER_PER_MM * PIXEL_MM
    cases = measured(CtProtocol(360, photons=1e4, attenuation=attenuation), ct_images(data))
    best_fbp(cases)
    for strength in (0.5, 1, 2):
        show(cases, "pwls", {"weighted": False, "strength": strength})
    for method, settings in (("pwls", {}), ("pwls", {"likelihood": "shifted-poisson"}), ("transform", {})):
        show(cases, method, settings)


def prior(data):
    """20 views at 40 dB. The prior is the slice with noise of 20 HU, before a lesion grew."""
    rng, images = np.random.default_rng(0), ct_images(data)
    rows, columns = np.mgrid[:512, :512]
    lesion = torch.from_numpy(100 / HU_SPAN * (np.hypot(rows - 280, columns - 200) < 20)).float()
    cases = measured(CtProtocol(20, snr=40), images + lesion)
    with tempfile.TemporaryDirectory() as folder:
        for number, image in enumerate(images.numpy()):
            noise = rng.normal(0, 20 / HU_SPAN, image.shape) * (image > 0)
            for shift in (0, 1):
                np.save(f"{folder}/{number}-{shift}.npy", np.roll(image, shift, axis=1) + noise)
        show(cases, "tv")
        for shift, label in enumerate(("aligned", "a pixel off")):
            show(cases, "piccs", lambda number, s=shift: {"prior": f"{folder}/{number}-{s}.npy"}, label)


def sparse_views(data):
    """60 views at 40 dB."""
    cases = measured(CtProtocol(60, snr=40), ct_images(data))
    best_fbp(cases)
    for method in ("tv", "dip"):
        show(cases, method)


def mri(data):
    """fastMRI's random 4x mask, and no noise, on every sixth slice."""
    cases = measured(MriProtocol(4), mr_images(data))[::2]
    for method in ("zero-filled", "tv", "hankel", "dip"):
        show(cases, method)


def cine(data):
    """8x, with other random columns in each frame."""
    frames = torch.from_numpy(np.load(data / "mri/dynamic/cine.npz")["frames"].astype(np.float32))
    for method in ("tv", "lowrank-sparse"):
        show(measured(MriProtocol(8, dynamic=True), [frames]), method)


def coils(data):
    """Measured 8-coil k-space, sampled at random points 4x."""
    for method in ("zero-filled", "hankel"):
        show([undersampled(data / "mri/kspace/brain_8coil.npy", "points")], method)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (low_dose, prior, sparse_views, mri, cine, coils)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    args = parser.parse_args()
    for name in args.parts:
        print(f"\n{parts[name].__doc__}\n\n| Method | SNR | PSNR | Seconds |\n|---|---|---|---|")
        parts[name](args.data)
