"""The cone beam beside RTK on the same threads, FDK's memory, and image quality: python -m benchmarks.cone [PART ...]

`make bench` runs all parts. Run it on an idle machine. It takes about five minutes on two cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from benchmarks.timing import best_time
from lightning_recon.io.images.opening import open_images
from lightning_recon.physics.cone_simulation import ConeProtocol
from lightning_recon.physics.ct.fbp import FILTERS
from lightning_recon.preparation.simulation import simulate

CUBE = Path(__file__).parents[2] / "shared/data/ct/other/printed_cube.nii.gz"
CASES = ((192, 180, 1), (512, 360, 24))
"""The side of the volume and the detector, the views, and the step between those views that RTK is timed on."""
BALLS = ((0.0, 0.0, 0.0, 0.4, 1.0), (0.15, -0.1, 0.1, 0.12, 0.5), (-0.1, 0.05, -0.2, 0.1, -0.5))
"""x, y, z and radius over the volume's side, and value."""


def scanner(side, views):
    """The source is three sides from the axis, and a pixel is as wide there as a voxel."""
    return lr.ConeBeam(side, np.arange(views) * 2 * np.pi / views, side, 3 * side, 1.5 * side, 1.5)


def balls(side):
    """On a faint ground, because our projection skips columns that are all zero."""
    axis = (torch.arange(side) + 0.5) / side - 0.5
    volume = torch.full((side,) * 3, 1e-6)
    for x, y, z, radius, value in BALLS:
        in_plane = (axis - x) ** 2 + (axis[:, None] + y) ** 2
        for plane, height in zip(volume, axis, strict=True):
            plane += value * (in_plane < radius**2 - (height - z) ** 2)
    return volume


def difference(found, expected):
    return float((found - expected).norm() / expected.norm())


def timed(function, given):
    """Return the result and its seconds. A short call is warmed up and repeated."""
    started = time.perf_counter()
    result = function(given)
    seconds = time.perf_counter() - started
    return result, seconds if seconds > 5 else best_time(lambda: function(given), repeats=2)


def rtk_on_all_views(run, cone, projections, step):
    """Return RTK's result for every `step`th view, and its seconds for all views.

    A run of one view tells what RTK spends whatever their number, which must not be scaled up with the rest.
    """

    def on(views):
        return run(cone.with_angles(cone.angles[views]), projections[views])

    _, first = on(slice(step, step + 1))
    result, seconds = on(slice(None, None, step))
    views, timed_views = len(cone.angles), len(cone.angles[::step])
    return result, first + (seconds - first) * (views - 1) / (timed_views - 1)


def beside_rtk(cases=CASES):
    from benchmarks import rtk

    rtk.use_threads(torch.get_num_threads())
    small = scanner(16, 4)
    small.fbp(small(balls(16)))  # Compiles the kernels.
    print("| Cone beam | | RTK, s | Ours, s | Ratio | Difference |\n|---|---|---|---|---|---|")
    for side, views, step in cases:
        cone, volume = scanner(side, views), balls(side)
        projections, there = timed(cone, volume)
        back, fdk = (timed(function, projections)[1] for function in (cone.adjoint, cone.fbp))
        forward, their_there = rtk_on_all_views(
            lambda some, _, volume=volume: rtk.forward(some, volume), cone, projections, step
        )
        their_back = rtk_on_all_views(rtk.adjoint, cone, projections, step)[1]
        image, their_fdk = rtk_on_all_views(rtk.fdk, cone, projections, step)
        ours = cone.with_angles(cone.angles[::step]).fbp(projections[::step])
        # RTK takes the filtered views as zero beyond the detector, so only what all views see is compared.
        seen = (slice(side // 5, -side // 5),) * 3
        for name, reference, seconds, apart in (
            ("FDK", their_fdk, fdk, difference(ours[seen], image[seen])),
            (
                "Forward plus adjoint",
                their_there + their_back,
                there + back,
                difference(projections[::step], forward),
            ),
        ):
            figures = f"{reference:.1f} | {seconds:.2f} | {reference / seconds:.1f} | {apart:.0e}"
            print(f"| {side}³, {views} views | {name} | {figures} |", flush=True)


def write_ball(path, side, views):
    """Write a centred ball's line integrals, which are the same in every view. Its value is 1 / `side`."""
    offsets = np.arange(side) - (side - 1) / 2
    squares = offsets**2 + offsets[:, None] ** 2
    chords = 2 * np.sqrt(np.maximum(0.16 * side**2 - squares / (1 + squares / (3 * side) ** 2), 0)) / side
    stored = np.lib.format.open_memmap(path, "w+", np.float32, (views, side, side))
    stored[:] = chords.astype(np.float32)
    stored.flush()


def memory(side=1024, views=180):
    """Print the peak resident memory of the whole command, from file to file. It needs 6 GB of disk. Linux only."""
    if sys.platform != "linux":
        return
    with tempfile.TemporaryDirectory() as folder:
        writing = (
            f"from benchmarks.cone import *; write_ball({str(Path(folder, 'in.npy'))!r}, {side}, {views})"
        )
        subprocess.run([sys.executable, "-c", writing], check=True)
        words = f"reconstruct in.npy -o out.npy --method fbp --angles 0:360 --cone {3 * side},0"
        # A process starts with its parent's peak, so a small one stands between.
        script = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        command = [sys.executable, "-c", script, sys.executable, "-m", "lightning_recon", *words.split()]
        source = os.pathsep.join(filter(None, (str(Path(lr.__file__).parents[1]), os.getenv("PYTHONPATH"))))
        started = time.perf_counter()
        kilobytes = int(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": source}))
        seconds, volume = time.perf_counter() - started, np.load(Path(folder, "out.npy"), "r")
        middle = side * float(
            volume[side // 2, side // 2].mean(where=volume[side // 2, side // 2] > 0.5 / side)
        )
    print(
        f"\nFDK of {'x'.join(map(str, volume.shape))} from {views} views: at most {kilobytes * 1024 / 1e9:.2f} GB, "
        f"in {seconds:.0f} s. A ball of value 1 comes out as {middle:.3f}."
    )


def quality(methods=("auto",)):
    """Print scores on a micro-CT volume of a printed part, from 60 simulated views at 40 dB."""
    if not CUBE.exists():
        return
    stack = open_images(CUBE)
    scan, truth = simulate(stack, ConeProtocol(60, snr=40, cone=(900, 450)), 0).read(), stack.read()

    def psnr(volume):
        return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((volume.numpy() - truth) ** 2, dtype=np.float64))

    filters = [(name, cutoff) for name in FILTERS for cutoff in (1, 0.7, 0.5, 0.3)]
    best, name, cutoff = max(
        (psnr(scan.frame.show(scan.operator.fbp(scan.data, *one))), *one) for one in filters
    )
    print(
        f"\n| Printed cube | PSNR | s |\n|---|---|---|\n| FDK, {name} at {cutoff} | {best:.2f} | |",
        flush=True,
    )
    for method in methods:
        started = time.perf_counter()
        volume = lr.reconstruct(scan, method).image
        print(f"| {method} | {psnr(volume):.2f} | {time.perf_counter() - started:.0f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (beside_rtk, memory, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    print(f"{torch.get_num_threads()} threads\n")
    for name in parser.parse_args().parts:
        parts[name]()
