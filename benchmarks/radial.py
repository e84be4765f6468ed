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

BART_WEIGHTS = {"T": (1e-3, 3e-3, 1e-2), "W": (3e-4, 1e-3, 3e-3)}
SIGPY_WEIGHTS = (3e-5, 1e-4, 3e-4)
ITERATIONS = (25, 50, 100, 200, 400)
"""A peer is timed at the first of these that matches our PSNR to `EQUAL` dB, or else at the last."""
EQUAL = 0.05


def abdomen_scan(data, spokes):
    path = data / "mri/radial/abdomen_600_spokes.mat"
    samples = LazyArray.of(scipy.io.loadmat(path)["k"][:, :spokes])
    return prepare(Acquisition(path, samples), Hints(trajectory="golden")).read()


def our_image(scan, method):
    """With a new operator, so that nothing is left from an earlier run."""
    fresh = lr.Scan(scan.data, scan.operator.with_trajectory(scan.operator.trajectory), coils=scan.coils)
    return run(make_method(method), fresh, Library(), check=False).image.abs().numpy()


def peer_psnr(image, reference):
    return psnr(image * (image * reference).sum() / np.square(image).sum(), reference)


def peer(function, scan, *settings, **more):
    return partial(
        function, scan.data.numpy(), scan.operator.trajectory, scan.operator.image_shape[0], *settings, **more
    )


def abdomen(data):
    reference = our_image(abdomen_scan(data, 600), "zero-filled")
    for spokes in (55, 89):
        scan = abdomen_scan(data, spokes)
        for method in ("zero-filled", "sense", "wavelet", "tv", "cascade", "auto"):
            print(f"{spokes} spokes, {method}: {psnr(our_image(scan, method), reference):.2f} dB", flush=True)
        for prior, weights in BART_WEIGHTS.items():
            scores = {
                w: round(peer_psnr(peer(bart_image, scan, prior)(w, 200), reference), 2) for w in weights
            }
            print(f"{spokes} spokes, BART -R {prior}, dB by weight: {scores}", flush=True)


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
    """Return the result, and a text with the seconds and those of the processor, child processes included."""
    started, used = time.perf_counter(), sum(os.times()[:4])
    result = function()
    return result, f"{time.perf_counter() - started:.2f} s ({sum(os.times()[:4]) - used:.2f} s of CPU)"


def speed(data):
    reference, scan = our_image(abdomen_scan(data, 600), "zero-filled"), abdomen_scan(data, 55)
    our_image(scan, "tv"), peer(sigpy_image, scan)(1e-4, 1)  # Both compile their kernels.
    image, cost = timed(partial(our_image, scan, "tv"))
    print(f"tv: {(ours := psnr(image, reference)):.2f} dB in {cost}")
    peers = {
        "BART, TV": (peer(bart_image, scan, "T"), BART_WEIGHTS["T"]),
        "BART, wavelets": (peer(bart_image, scan, "W"), BART_WEIGHTS["W"]),
        "SigPy, TV": (peer(sigpy_image, scan), SIGPY_WEIGHTS),
        "SigPy, TV with a ramp preconditioner": (peer(sigpy_image, scan, precondition=True), SIGPY_WEIGHTS),
    }
    for name, (solve, weights) in peers.items():
        weight = max(weights, key=lambda one: peer_psnr(solve(one, 100), reference))
        for iterations in ITERATIONS:
            image, cost = timed(partial(solve, weight, iterations))
            score = peer_psnr(image, reference)
            print(f"{name}, weight {weight:g}, {iterations} iterations: {score:.2f} dB in {cost}", flush=True)
            if score >= ours - EQUAL:
                break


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
