"""`auto`'s speed on large CT scans, beside another checkout's: python -m benchmarks.volumes DATA CHECKOUT [CASE ...]

`git worktree add ../first e9f1b05` makes a checkout of the first release. Each side runs in a process of its own, on
the same scan, after a warm-up on a small one. The time is that of `lr.reconstruct`, and the memory that process's peak.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

import lightning_recon as lr

CASES = {
    "volume": {"slices": 24, "side": 512, "views": 60, "snr": 40},
    "1024": {"slices": 1, "side": 1024, "views": 900, "photons": 2e4},
    "2048": {"slices": 1, "side": 2048, "views": 1500, "photons": 2e4},
}
THICKEST_RAY = 6


def beam(side, views):
    return lr.ParallelBeam(side, np.arange(views) * np.pi / views)


def simulated(data, slices, side, views, snr=None, photons=None):
    """Return sinograms of the AAPM slices, which are repeated and enlarged as needed, and those images."""
    images = torch.from_numpy(np.load(data / "ct/val/aapm_val.npz")["images"]).float()
    images = F.interpolate(images[torch.arange(slices) % len(images), None], side, mode="bicubic")[
        :, 0
    ].relu()
    clean, rng = beam(side, views)(images).numpy(), np.random.default_rng(0)
    if photons is None:
        level = np.sqrt((clean**2).mean(axis=(1, 2), keepdims=True)) / 10 ** (snr / 20)
        return (clean + level * rng.standard_normal(clean.shape)).astype(np.float32), images.numpy()
    scale = THICKEST_RAY / clean.max()
    counts = rng.poisson(photons * np.exp(-scale * clean)).clip(min=1)
    return (-np.log(counts / photons) / scale).astype(np.float32), images.numpy()


def measure(path):
    """Print one side's figures. This uses only what the first release has."""
    with np.load(path) as stored:
        sinograms, truth = torch.from_numpy(stored["sinograms"]), stored["images"]
    views, side = sinograms.shape[1:]
    step = max(1, side // 512)
    lr.reconstruct(lr.Scan(sinograms[0, ::step, ::step], beam(side // step, len(range(0, views, step)))))
    started = time.perf_counter()
    result = lr.reconstruct(lr.Scan(sinograms, beam(side, views)))
    seconds, errors = time.perf_counter() - started, result.image.numpy() - truth
    snr = np.mean(10 * np.log10((truth**2).sum(axis=(1, 2)) / (errors**2).sum(axis=(1, 2))))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"seconds": seconds, "snr": float(snr), "gigabytes": peak}))


def in_checkout(checkout, path, flags):
    command = [sys.executable, "-P", __file__, str(path), str(checkout), "--measure", *flags]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main(args):
    print("| Scan | Theirs: s, dB | Ours: s, dB | Ratio | Our peak, GB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.cases or CASES:
            sinograms, images = simulated(args.data, **CASES[name])
            np.savez(path := Path(folder, "scan.npz"), sinograms=sinograms, images=images)
            flags = ["--without-bfloat16"] * args.without_bfloat16
            theirs, ours = (
                in_checkout(one, path, flags) for one in (args.checkout, Path(__file__).parents[1])
            )
            sides = " | ".join(f"{one['seconds']:.1f}, {one['snr']:.2f}" for one in (theirs, ours))
            ratio = theirs["seconds"] / ours["seconds"]
            print(f"| {name} | {sides} | {ratio:.1f} | {ours['gigabytes']:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--without-bfloat16", action="store_true", help="as on a processor that lacks it")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.without_bfloat16:
        torch.cpu._is_avx512_bf16_supported = lambda: False
    measure(arguments.data) if arguments.measure else main(arguments)
