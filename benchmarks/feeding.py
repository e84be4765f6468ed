"""How fast training is fed: `python -m benchmarks.feeding slices` or `start`. All files are made up, and removed."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from torch.utils.data import DataLoader

from lightning_recon.datamodules import ReconDataModule, slices
from lightning_recon.datamodules.cache import FOLDER_VARIABLE
from tests.objects import phantom, write_array, write_dicom, write_fastmri

SIDE, SLICES, DRAWS = 512, 64, 1000
START = """
import re, sys, time
from lightning_recon.datamodules import FastMRIDataModule
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
wall, cpu, memory = time.perf_counter(), time.process_time(), peak()
data = FastMRIDataModule(sys.argv[1], num_workers=0)
data.val_dataloader(), next(iter(data.train_dataloader()))
print(f"{time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU after {cpu:.1f} s of imports, "
      f"{peak() - memory:.0f} MB more than their {memory:.0f} MB")
"""


def write_ct(root):
    """Two patients of noisy slices in HU, as .nii.gz and as DICOM."""
    rng = np.random.default_rng(0)
    for patient in ("a", "b"):
        stored = np.stack([1500 * phantom(SIDE, seed).numpy() for seed in range(4)] * (SLICES // 4))
        stored = np.rint(stored + rng.normal(24, 10, stored.shape)).astype(np.float32)
        write_array(root / "nii.gz" / f"{patient}.nii.gz", stored - 1024, None, True)
        for z, image in enumerate(stored):
            write_dicom(root / "DICOM" / patient / f"{z}.dcm", image, z, patient)


def cpu_seconds():
    """Of this process and its ended workers."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def rates(dataset):
    """Slices a second through one worker, by the clock and by the CPU time of both processes."""
    wall, cpu = time.perf_counter(), cpu_seconds()
    count = sum(map(len, DataLoader(dataset, batch_size=4, collate_fn=list, num_workers=1)))
    return f"{count / (time.perf_counter() - wall):.0f} a second, {count / (cpu_seconds() - cpu):.0f} a CPU second"


def measure_slices(root):
    write_ct(root)
    for kind in ("nii.gz", "DICOM"):
        dataset = ReconDataModule(root / kind, epoch_size=DRAWS).train_dataloader().dataset
        with patch.object(
            slices, "_MEMORY_BYTES", 0
        ):  # As in a large set, every slice comes from the disk's cache.
            print(kind, "filling the cache:", rates(dataset))
            print(kind, "augmented:", rates(dataset))
            with patch.object(slices, "augment", lambda one, *_: one.images):
                print(kind, "plain:", rates(dataset))


def measure_start(root):
    write_fastmri(root / "one.h5", slices=2)
    for count in (500, 5000):
        for number in range(count):
            folder = root / str(count) / ("singlecoil_train" if number % 5 else "singlecoil_val")
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copy(root / "one.h5", folder / f"file{number}.h5")
        for run in ("first", "second"):
            print(f"{count} volumes, {run} start: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", START, root / str(count)], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["slices", "start"])
    measure = {"slices": measure_slices, "start": measure_start}[parser.parse_args().what]
    with tempfile.TemporaryDirectory() as folder:
        os.environ[FOLDER_VARIABLE] = str(Path(folder, "cache"))
        measure(Path(folder))
