"""BART and GRAPPA on centred `(coils, H, W)` k-space. Each yields an image for every setting that is tried."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

AXES = (-2, -1)
BART_WEIGHTS = (1e-4, 5e-4, 2e-3, 6e-3, 2e-2)
GRAPPA_WEIGHTS = (1e-5, 1e-3, 1e-2, 1e-1)


def to_image(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, AXES), norm="ortho"), AXES)


def to_kspace(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, AXES), norm="ortho"), AXES)


def root_sum_of_squares(kspace):
    return np.linalg.norm(to_image(kspace), axis=0)


def bart_images(kspace, weights=BART_WEIGHTS):
    """ESPIRiT and L1-wavelet `pics`, with the measured samples put back."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def bart(command):
            subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)

        def read(stem):
            return np.fromfile(folder / f"{stem}.cfl", "<c8").reshape(-1, *kspace.shape[:0:-1]).swapaxes(1, 2)

        peak = np.abs(kspace).max()
        (folder / "k.hdr").write_text("# Dimensions\n{1} {2} 1 {0}\n".format(*kspace.shape))
        (kspace / peak).swapaxes(1, 2).astype("<c8").tofile(folder / "k.cfl")
        bart("ecalib -m 1 k maps" if len(kspace) > 1 else "ones 2 {1} {2} maps".format(*kspace.shape))
        for weight in weights:
            bart(f"pics -S -l1 -r {weight} -i 100 k maps image")
            bart("fmac image maps coils")
            bart("fft -u 3 coils filled")
            filled = peak * read("filled")
            # BART's transforms differ from each other by a sign at some sizes.
            filled *= np.sign(np.vdot(filled, kspace).real)
            yield root_sum_of_squares(np.where(kspace != 0, kspace, filled))


def grappa_images(kspace, step, calibration_lines):
    """pygrappa, for every `step`-th column, with kernels that reach the two or four nearest measured columns."""
    from pygrappa import mdgrappa

    first = kspace.shape[-1] // 2 - calibration_lines // 2
    scaled = np.ascontiguousarray(kspace.transpose(1, 2, 0), np.complex128) / np.abs(kspace).max()
    calibration = np.ascontiguousarray(scaled[:, first : first + calibration_lines])
    for width in (2 * step - 1, 4 * step - 1):
        for weight in GRAPPA_WEIGHTS:
            filled = mdgrappa(scaled, calibration, (5, width), lamda=weight)
            yield root_sum_of_squares(filled.transpose(2, 0, 1)) * np.abs(kspace).max()
