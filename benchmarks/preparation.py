"""What preparing raw CT counts costs, and how well stripes are removed.

python -m benchmarks.preparation cost
python -m benchmarks.preparation rings neutron_sinogram.tif
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from scipy import ndimage

import lightning_recon as lr
from lightning_recon.preparation.ct.stripes import remove_stripes
from lightning_recon.preparation.loading import open_scans

VIEWS, BINS = 900, 1024
DISCS = [(1, 0.85, 0, 0), (0.8, 0.15, 0.4, 0.3), (-0.6, 0.2, -0.3, 0.35), (2, 0.02, 0.3, -0.5)]
"""Density, radius and centre, in shares of half the detector."""
PEAK_MEMORY = """
import re, sys, pathlib
from lightning_recon.preparation.loading import open_scans
for _ in open_scans(pathlib.Path(sys.argv[1])).slices(): pass
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024)
"""


def disc_sinogram(angles, bins):
    places = np.linspace(-1, 1, bins)
    return sum(
        density * np.sqrt((radius**2 - (places - x * np.cos(angles) - y * np.sin(angles)) ** 2).clip(0))
        for density, radius, x, y in DISCS
    )


def write_counts(path, rows):
    """Write Data Exchange with photon noise and zingers. Rows repeat, to keep this quick."""
    rng, degrees = np.random.default_rng(0), np.arange(VIEWS) * 180 / VIEWS
    counts = rng.poisson(2e4 * np.exp(-2 * disc_sinogram(np.deg2rad(degrees)[:, None], BINS))) + 100
    counts[rng.random(counts.shape) < 1e-4] = 65535
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, rows, BINS), "u2")
        for view, line in enumerate(counts.astype("u2")):
            data[view] = np.tile(line, (rows, 1))
        file["exchange/theta"] = degrees
        file["exchange/data_white"] = np.tile(
            rng.poisson(2e4, (10, 1, BINS)).astype("u2") + 100, (1, rows, 1)
        )
        file["exchange/data_dark"] = np.full((5, rows, BINS), 100, "u2")


def cost():
    """Print one thread's processor time for 64 rows, and the peak memory of preparing 64 and 640 (Linux)."""
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.h5"
        write_counts(path, 64)
        lr.reconstruct(open_scans(path).first, "fbp")  # Imports and compiles.
        started, fbp = time.process_time(), 0.0
        for scan in open_scans(path).slices():
            before = time.process_time()
            lr.reconstruct(scan, "fbp")
            fbp += time.process_time() - before
        preparation = time.process_time() - started - fbp
        print(f"preparation {preparation:.2f} s, fbp {fbp:.2f} s, ratio {preparation / fbp:.2f}", flush=True)
        for rows in (64, 640):
            write_counts(path, rows)
            peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, path], text=True)
            print(f"{rows} rows: peak memory {peak.strip()} MB", flush=True)


def ring_strength(image):
    """Return the RMS of what is sharp along the radius and lasts for an eighth of a turn."""
    middle = (len(image) - 1) / 2
    radii, turn = np.arange(3, 0.9 * middle)[:, None], np.linspace(0, 2 * np.pi, 720, endpoint=False)
    polar = ndimage.map_coordinates(
        image, [middle + radii * np.sin(turn), middle + radii * np.cos(turn)], order=1
    )
    arcs = np.median((polar - ndimage.gaussian_filter1d(polar, 4, axis=0)).reshape(len(radii), 8, -1), axis=2)
    return np.sqrt(np.mean(arcs**2))


def rings(path):
    """Print the rings left in the neutron scan, and the error left by known stripes in a simulated one."""
    from algotom.prep.removal import remove_all_stripe

    scan = lr.load(path, angles="0:360", center=245.5)
    measured, rng = scan.data.numpy(), np.random.default_rng(0)
    angles = np.linspace(0, np.pi, len(measured), endpoint=False)[:, None]
    clean = (2 * disc_sinogram(angles, measured.shape[1]) + rng.normal(0, 0.01, measured.shape)).astype("f4")
    striped = clean + rng.normal(0, 0.01, clean.shape[1]).astype("f4")
    striped[:, 100:114] += 0.15
    striped[:, 300], striped[:200, 350] = 1, striped[:200, 350] + 0.2
    removers = {"none": np.copy, "algotom": remove_all_stripe, "--rings": lambda one: remove_stripes(one)[0]}
    for name, remove in removers.items():
        cleaned = np.float32(remove(measured.copy()))
        image = lr.reconstruct(lr.Scan(cleaned, scan.operator), "fbp").image.numpy()
        change = np.sqrt(np.mean((cleaned - measured)[:, :300] ** 2))  # The faulty columns lie further right.
        error = np.sqrt(np.mean((remove(striped.copy()) - clean) ** 2))
        print(
            f"{name}: rings {ring_strength(image):.2e}, change to sound columns {change:.4f}, simulated {error:.4f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cost", "rings"])
    parser.add_argument("sinogram", nargs="?", type=Path)
    arguments = parser.parse_args()
    cost() if arguments.what == "cost" else rings(arguments.sinogram)
