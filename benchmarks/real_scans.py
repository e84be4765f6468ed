"""The raw scans beside their references and SigPy: python -m benchmarks.real_scans DATA [PART ...]"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
import torch
from skimage.filters import threshold_otsu

import lightning_recon as lr
from lightning_recon.metrics import score
from lightning_recon.physics.simulation import MriProtocol

SIGPY_WEIGHTS = (3e-4, 1e-3, 3e-3, 1e-2)


def helsinki(data):
    scan = lr.load(data / "ct/measured/htc2022_ta_full.mat", size=512)
    image, segments = (
        scipy.io.loadmat(data / f"ct/measured/htc2022_ta_full_recon_{name}.mat")
        for name in ("fbp", "fbp_seg")
    )
    correlation = np.corrcoef(lr.reconstruct(scan, "fbp").image.flatten(), image["reconFullFbp"].ravel())[
        0, 1
    ]
    print(f"Helsinki, fbp: correlation {correlation:.4f}")
    for start in (0, 120, 240):
        views = slice(2 * start, 2 * start + 181)
        limited = replace(
            scan, data=scan.data[views], operator=scan.operator.with_angles(scan.operator.angles[views])
        )
        result = lr.reconstruct(limited)
        solid = result.image.numpy() > threshold_otsu(result.image.numpy())
        # Matthews' correlation is Pearson's, of two binary images.
        matthews = np.corrcoef(solid.ravel(), segments["reconFullFbpSeg"].ravel())[0, 1]
        print(
            f"Helsinki, auto, 90 degrees from {start}: Matthews {matthews:.3f} by "
            f"{result.settings['picked'][0]}"
        )


def undersampled(path, mask):
    kspace = torch.from_numpy(np.load(path))
    full = lr.Scan(kspace, lr.CartesianFourier(torch.ones(kspace.shape[-2:])), coils=kspace.ndim == 3)
    return next(MriProtocol(4, mask).undersample([full], 0)), lr.reconstruct(
        full, "zero-filled"
    ).image.numpy()


def show(name, reconstruct, reference):
    started = time.perf_counter()
    image = reconstruct()
    print(
        f"{name}: {score(image, reference)['psnr']:.2f} dB PSNR in {time.perf_counter() - started:.1f} s",
        flush=True,
    )


def one_coil(data):
    scan, reference = undersampled(data / "mri/kspace/brain_1coil.npy", "random")
    for name in ("zero-filled", "tv", "wavelet", "auto"):
        show(f"1 coil, {name}", lambda name=name: lr.reconstruct(scan, name).image.numpy(), reference)


def eight_coils(data):
    from sigpy.mri.app import EspiritCalib, L1WaveletRecon

    for mask in ("random", "equispaced"):
        scan, reference = undersampled(data / "mri/kspace/brain_8coil.npy", mask)
        kspace, peak = scan.data.numpy(), np.abs(reference).max()

        def sigpy(weight, kspace=kspace, peak=peak):
            maps = EspiritCalib(kspace, calib_width=14, show_pbar=False).run()
            return L1WaveletRecon(kspace, maps, weight * peak, show_pbar=False).run()

        for weight in SIGPY_WEIGHTS:
            show(f"8 coils, {mask}, SigPy at {weight:g}", lambda weight=weight: sigpy(weight), reference)
        for name in ("sense", "auto"):
            show(
                f"8 coils, {mask}, {name}",
                lambda n=name, s=scan: lr.reconstruct(s, n).image.numpy(),
                reference,
            )


def memory(_):
    """Peak resident memory of `reconstruct` on 512x512 slices. Linux only."""
    script = "import sys; from lightning_recon.cli import main; main(sys.argv[1:]);"
    script += "print(open('/proc/self/status').read())"
    with tempfile.TemporaryDirectory() as folder:
        for count in (50, 500):
            np.save(f"{folder}/in.npy", np.ones((count, 180, 512), np.float32))
            words = f"reconstruct in.npy -o {count}.nii --angles 0:180 --method fbp".split()
            status = subprocess.check_output([sys.executable, "-c", script, *words], cwd=folder, text=True)
            print(f"{count} slices: peak {int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f} MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (helsinki, one_coil, eight_coils, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args.data)
