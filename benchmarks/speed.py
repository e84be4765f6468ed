"""Speed beside peers, in one run: `make bench`. Run it on an idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from benchmarks.timing import best_time, threads
from lightning_recon.io.images.opening import open_images
from lightning_recon.metrics import snr
from lightning_recon.physics.ct.backends.cpu import cpu_paths
from lightning_recon.physics.phantoms import random_phantom
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol

VALIDATION = Path(__file__).parents[2] / "shared/data/ct/val/aapm_val.npz"
# A processor that has AVX2 and nothing newer, so that no AVX-512 register or encoding helps.
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+sse4.2,+bmi,+bmi2"}
# One with registers of four floats and no fused multiply-add, which is less than any ARM processor has.
SSE = {"NUMBA_CPU_NAME": "x86-64-v2", "NUMBA_CPU_FEATURES": "+sse4.2"}
DENSE = ((1024, 900), (2048, 1500))


def parallel(size=512, views=360, **options):
    return lr.ParallelBeam(size, np.arange(views) * np.pi / views, 726 * size // 512, **options)


def uneven():
    """Angles as an encoder records them, and an axis off the middle: no view shares its rays with another."""
    jitter = np.random.default_rng(0).normal(0, 1e-4, 360)
    return lr.ParallelBeam(512, np.arange(360) * np.pi / 360 + jitter, 726, center=360.2)


def fan(det_spacing=1.5):
    return lr.FanBeam(512, np.arange(360) * np.pi / 180, 726, 1000, 500, det_spacing)


BEAMS = {"parallel": parallel, "uneven": uneven, "fan": fan, "fan with 1.5 bins a pixel": partial(fan, 1.0)}


def image_of(size=512):
    return random_phantom(size, np.random.default_rng(0))


def pair_time(beam, image, **options):
    return best_time(lambda: beam.adjoint(beam(image)), **options)


def in_new_process(expression, **environment):
    script = f"from benchmarks.speed import *; print({expression})"
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment))


def row(name, seconds, reference):
    print(f"| {name} | {1000 * seconds:.1f} | {reference / seconds:.2f} |", flush=True)


def slice_times(name):
    """Seconds for a slice of one of `BEAMS`: alone, among 16, and alone on one thread."""
    beam, image = BEAMS[name](), image_of()
    times = [pair_time(beam, image), pair_time(beam, image.repeat(16, 1, 1), repeats=3) / 16]
    with threads(1):
        return [*times, pair_time(beam, image, repeats=3)]


def projectors():
    from benchmarks.peers import astra_time

    image = image_of()
    print("| 512x512, 360 views, 726 bins | ms a slice | ASTRA's time over this |\n|---|---|---|")
    paths = {"": {}}
    if "avx2" in cpu_paths():
        paths |= {", AVX2": HASWELL, ", portable": SSE}
    for name, beam in BEAMS.items():
        reference = astra_time(beam(), image)
        row(f"ASTRA, {name}", reference, reference)
        for path, processor in paths.items():
            times = in_new_process(f"slice_times({name!r})", **processor) if processor else slice_times(name)
            for case, seconds in zip(("", ", 16 slices", ", one thread"), times, strict=True):
                row(f"ours, {name}{path}{case}", seconds, reference)
    beam = parallel()
    sinogram, reference = beam(image), astra_time(beam, image, ["FBP"])
    row("ASTRA, FBP", reference, reference)
    row("ours, FBP", best_time(lambda: beam.fbp(sinogram)), reference)
    volume = sinogram.repeat(16, 1, 1)
    row("ours, FBP, 16 slices", best_time(lambda: beam.fbp(volume), repeats=3) / 16, reference)
    with threads(1):
        row("ours, FBP, one thread", best_time(lambda: beam.fbp(sinogram)), reference)


def others():
    from benchmarks.peers import astra_time, deepinv_time, scikit_image_time

    reference = astra_time(parallel(), image_of())
    row("deepinv, parallel", deepinv_time(parallel(), image_of()), reference)
    row("scikit-image, parallel", scikit_image_time(parallel(), image_of()), reference)


def memory_ratio():
    """Peak memory that one 2048x2048 pair adds, over its input plus output. Linux only."""

    def kilobytes(name):
        return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])

    parallel(64).normal(torch.ones(64, 64))
    beam, image = parallel(2048), torch.ones(2048, 2048)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = kilobytes("VmRSS")
    sinogram = beam(image)
    beam.adjoint(sinogram)
    return 1 + 1024 * (kilobytes("VmHWM") - before) / (image.nbytes + sinogram.nbytes)


def scaling():
    small, large = (pair_time(parallel(size), image_of(size)) / size**2 for size in (512, 2048))
    print(f"\nTime a ray and pixel, 2048 over 512: {large / small:.2f}")
    if sys.platform == "linux":
        print(f"Peak memory at 2048 over input plus output: {in_new_process('memory_ratio()'):.2f}")


def dense():
    print()
    for size, views in DENSE:
        beam, image = parallel(size, views), image_of(size)
        pair, fbp = pair_time(beam, image, repeats=2), best_time(partial(beam.fbp, beam(image)), repeats=2)
        print(f"{size}x{size}, {views} views: the pair takes {pair:.2f} s, and FBP {fbp:.2f} s")


def tv():
    from benchmarks.peers import astra_time

    real = VALIDATION.exists()
    images = torch.from_numpy(open_images(VALIDATION).read()) if real else image_of()[None]
    scan = CtProtocol(60, snr=40).measure(images, Frame(), 0)
    seconds = best_time(lambda: lr.reconstruct(scan, "tv"), repeats=1) / len(images)
    score = np.mean(list(map(snr, lr.reconstruct(scan, "tv").image.numpy(), images.numpy())))
    pairs = seconds / astra_time(scan.operator, images[0])
    subject = "validation slices" if real else "a phantom"
    print(f"tv, 60 views, 40 dB, {subject}: {score:.2f} dB in {seconds:.2f} s, or {pairs:.1f} ASTRA pairs")


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/in.npy", parallel()(image_of()))
        words = "-m lightning_recon reconstruct in.npy -o out.npy --angles 0:180 --size 512"
        words += " --method fbp --overwrite"
        whole, bare = (
            best_time(
                lambda a=a: subprocess.run([sys.executable, *a], cwd=folder, check=True, capture_output=True),
                3,
            )
            for a in (words.split(), ["-c", "import torch"])
        )
    print(f"reconstruct --method fbp: {whole:.2f} s, which is {whole - bare:.2f} s more than importing torch")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (projectors, others, scaling, dense, tv, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    print(f"{torch.get_num_threads()} threads, {cpu_paths()[0]}\n")
    for name in parser.parse_args().parts:
        parts[name]()
