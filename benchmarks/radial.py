"""Radial and spiral MRI: python -m benchmarks.radial DATA [abdomen] [spiral] [speed]

The abdomen is scored against gridding of all its 600 spokes. BART and SigPy get our corrected trajectory, the best of
their weights on the very image that is scored, and the scale that fits the reference best.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.ndimage
import torch

import lightning_recon as lr
from benchmarks.radial_peers import bart_image, sigpy_image
from benchmarks.raw_kspace import middle_slice, psnr
from benchmarks.timing import threads
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
from lightning_recon.physics.noise import add_gaussian
from lightning_recon.physics.scan import Frame
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import prepare
from lightning_recon.pretrained.library import Library

BART_WEIGHTS = {"T": (3e-4, 1e-3, 3e-3, 1e-2), "W": (2e-4, 6e-4, 2e-3, 6e-3)}
BART_OPTIONS = {"T": "-u 0.1", "W": "-e"}
"""ADMM's best penalty of 0.03, 0.1 and the default 0.5; and the step size that FISTA needs."""
RIVALS = {
    "BART": (partial(bart_image, prior="T", weight=3e-3), (30, 50, 100)),
    "BART, tuned penalty": (partial(bart_image, prior="T", weight=3e-3, options="-u 0.1"), (15, 20, 25, 30)),
    "SigPy": (partial(sigpy_image, weight=3e-5), (100,)),
    "SigPy, preconditioned": (partial(sigpy_image, weight=3e-4, precondition=True), (20, 30, 40, 60)),
}
"""Total variation at the best of three or more weights on the timed scan, and the iterations to try."""
BODY = 0.08
"""Of the peak: the level of the body's outline."""
EQUAL = 0.1
"""A rival is timed at the first iterations that come within so many dB of ours, or else at the last."""


def abdomen_scan(data, spokes):
    path = data / "mri/radial/abdomen_600_spokes.mat"
    samples = LazyArray.of(scipy.io.loadmat(path)["k"][:, :spokes])
    return prepare(Acquisition(path, samples), Hints(trajectory="golden")).read()


def our_image(scan, method, settings=None):
    """With a new operator, so that nothing is left from an earlier run."""
    fresh = lr.Scan(scan.data, scan.operator.with_trajectory(scan.operator.trajectory), coils=scan.coils)
    return run(make_method(method, settings), fresh, Library(), check=False).image.abs().numpy()


def peer_psnr(image, reference):
    return psnr(image * (image * reference).sum() / np.square(image).sum(), reference)


def peer(function, scan, *settings, **more):
    return partial(
        function, scan.data.numpy(), scan.operator.trajectory, scan.operator.image_shape[0], *settings, **more
    )


def abdomen(data):
    """The reference's background is noise, which `auto` imitates, so the body is also scored alone."""
    reference = our_image(abdomen_scan(data, 600), "zero-filled")
    smooth = scipy.ndimage.gaussian_filter(reference, 2)
    body = scipy.ndimage.binary_fill_holes(smooth > BODY * reference.max())

    def show(name, image, score):
        whole, inside = score(image, reference), score(image[body], reference[body])
        print(f"{spokes} spokes, {name}: {whole:.2f} dB, in the body {inside:.2f}", flush=True)

    for spokes in (55, 89):
        scan = abdomen_scan(data, spokes)
        for method in ("zero-filled", "sense", "wavelet", "tv", "cascade", "auto"):
            show(method, our_image(scan, method), psnr)
        show("auto with keep_noise=false", our_image(scan, "auto", {"keep_noise": False}), psnr)
        for prior, weights in BART_WEIGHTS.items():
            solve = peer(bart_image, scan, prior, iterations=150, options=BART_OPTIONS[prior])
            for weight in weights:
                show(f"BART -R {prior} at {weight:g}", solve(weight), peer_psnr)


def spiral(data):
    """A validation brain with 20 coils. Both scans have 16384 samples a coil, and the noise of the spokes at 35 dB."""
    image, noise = middle_slice(data / "mri/val/ms20/study2_T1W.nii.gz").astype(np.float32), None
    for name, shots, samples in (("golden", 32, 512), ("spiral", 8, 2048)):
        scan = NonCartesianProtocol(name, shots, samples, coils=20).measure(
            torch.from_numpy(image), Frame(), 0
        )
        if noise is None:
            noise = add_gaussian(scan.data, 35, np.random.default_rng(0)) - scan.data
        scan = lr.Scan(scan.data + noise.view_as(scan.data), scan.operator, coils=True)
        scores = (f"{one} {psnr(our_image(scan, one), image):.2f}" for one in ("zero-filled", "tv", "auto"))
        print(f"{name}: {', '.join(scores)} dB", flush=True)


def timed(function):
    """Return the result, and the seconds on the clock and of the processor, child processes included."""
    started, used = time.perf_counter(), sum(os.times()[:4])
    result = function()
    return result, np.array([time.perf_counter() - started, sum(os.times()[:4]) - used])


def speed(data):
    """Print rows of the docs' table. Each time is the shorter of two runs."""
    reference, scan = our_image(abdomen_scan(data, 600), "zero-filled"), abdomen_scan(data, 55)
    our_image(scan, "tv"), peer(sigpy_image, scan)(1e-4, 1)  # Both compile their kernels.
    (image, first), (_, second) = (timed(partial(our_image, scan, "tv")) for _ in range(2))
    wanted, ours = psnr(image, reference), np.minimum(first, second)
    print("| | Iterations | PSNR | CPU seconds | `tv`'s share | Seconds | `tv`'s share |")
    print("|---" * 7 + "|")
    print(f"| `tv` | | {wanted:.2f} | {ours[1]:.2f} | | {ours[0]:.2f} | |", flush=True)
    for name, (function, counts) in RIVALS.items():
        for iterations in counts:
            image, cost = timed(solve := peer(function, scan, iterations=iterations))
            if (score := peer_psnr(image, reference)) >= wanted - EQUAL:
                break
        cost = np.minimum(cost, timed(solve)[1])
        times = " | ".join(f"{cost[kind]:.2f} | {ours[kind] / cost[kind]:.2f}" for kind in (1, 0))
        print(f"| {name} | {iterations} | {score:.2f} | {times} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (abdomen, spiral, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--threads", type=int, default=1, help="SigPy uses only one")
    args = parser.parse_args()
    with threads(args.threads):
        for name in args.parts:
            parts[name](args.data)
