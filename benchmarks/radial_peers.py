"""BART's `pics` and SigPy on `(shots, samples)` of one coil, with (y, x) in cycles a pixel."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch


def bart_image(samples, trajectory, side, prior, weight, iterations, options=""):
    """`prior` is T or W, and `options` are further ones of `pics`. Returns the magnitude, in a scale of BART's own."""
    points = np.pad(side * trajectory.T, ((0, 1), (0, 0), (0, 0)))
    arrays = {"k": samples.T[None] / np.abs(samples).max(), "points": points, "maps": np.ones((side, side))}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, values in arrays.items():
            (folder / f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
            values.astype("<c8").T.tofile(folder / f"{stem}.cfl")
        command = f"bart pics -S {options} -R {prior}:3:0:{weight} -i {iterations} -t points k maps image"
        threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        subprocess.run(command.split(), cwd=folder, env=threads, check=True, capture_output=True)
        return np.abs(np.fromfile(folder / "image.cfl", "<c8").reshape(side, side).T)


def sigpy_image(samples, trajectory, side, weight, iterations, precondition=False):
    """TV by SigPy's primal-dual solver. To `precondition` is to give it the ramp as its dual step sizes."""
    import sigpy
    from sigpy.mri.app import TotalVariationRecon

    points, maps = side * trajectory, np.ones((1, side, side), np.complex64)
    ramp = np.linalg.norm(points, axis=-1).clip(0.25) * np.pi / len(samples)
    data = (samples / np.abs(samples).max())[None].astype(np.complex64)
    differences = np.ones(2 * side * side) / 8
    steps = np.concatenate([np.minimum(ramp, 1).ravel(), differences]).astype(np.float32)
    solver = TotalVariationRecon(
        data,
        maps,
        weight,
        coord=points,
        sigma=steps if precondition else None,
        max_iter=iterations,
        show_pbar=False,
        device=sigpy.cpu_device,
    )
    return np.abs(solver.run())
