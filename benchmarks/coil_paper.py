"""The learning curve of CoIL's `paper` preset on one slice, beside the fast field and linear interpolation.

python -m benchmarks.coil_paper DATA [--side N] [--views N] [--snr DB] [--steps N]

The fit runs all its steps, so that the curve goes on past the point where the residual meets the noise level.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.evaluation.interpolation import interpolate_views
from lightning_recon.methods.coil.field_fit import fit_field, step_budget
from lightning_recon.methods.problem import Problem
from lightning_recon.metrics import snr
from lightning_recon.physics.heap import reuse_freed_memory
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol

DENSE = np.arange(360) * np.pi / 360
POINTS = 12


def report(image, protocol, steps):
    scan = protocol.measure(image, Frame(), 0)
    problem, angles = Problem.of(scan), scan.operator.angles
    truth = scan.operator.with_angles(DENSE)(image).numpy()
    steps = steps or step_budget(problem, "paper")
    marks = {round(steps * point / POINTS) for point in range(1, POINTS + 1)}

    def row(name, field, done):
        nonlocal started
        paused = time.process_time()
        residual = (field.query(angles) - scan.data).square().mean().sqrt() / problem.noise
        score = snr(field.query(DENSE).numpy(), truth)
        print(f"| {name} | {done} | {paused - started:.0f} | {residual:.3f} | {score:.2f} |", flush=True)
        started += time.process_time() - paused  # Scoring is no part of the fit's time.

    print("| | Steps | CPU seconds | Residual over noise | SNR, dB |\n|---|---|---|---|---|")
    print(
        f"| `linear` | | | | {snr(interpolate_views(scan.data.numpy(), angles, DENSE, 'linear'), truth):.2f} |"
    )
    started = time.process_time()
    field, losses = fit_field(problem, "fast", None, None, None)
    row("`fast`", field, len(losses))
    started = time.process_time()
    fit_field(
        problem, "paper", None, None, steps, lambda field, done: done in marks and row("`paper`", field, done)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of CT images, whose first slice is taken")
    parser.add_argument("--side", type=int, default=128, help="the slice is resampled to this")
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--snr", type=float, default=40, help="input SNR in dB")
    parser.add_argument("--steps", type=int, help="by default the preset's own for this scan")
    args = parser.parse_args()
    reuse_freed_memory()
    first = torch.from_numpy(next(iter(find_volumes(args.data))).images[0])
    resampled = F.interpolate(first[None, None], (args.side, args.side), mode="area")[0, 0]
    report(resampled, CtProtocol(args.views, snr=args.snr), args.steps)
