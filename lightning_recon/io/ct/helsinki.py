"""The Helsinki Tomography Challenge's MATLAB files: a flat fan beam, whatever `geometryType` says."""

from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError, reading, require_positive
from lightning_recon.io.containers.matlab import read_fields, variable_names
from lightning_recon.io.stack import as_single
from lightning_recon.preparation.ct.pipeline import Sinograms

_STRUCTS = ("CtDataFull", "CtDataLimited")
_LENGTHS = ("distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost")


def helsinki_struct(path: Path) -> str | None:
    return next((name for name in variable_names(path) if name in _STRUCTS), None)


def open_helsinki(path: Path, struct: str) -> Sinograms:
    """Pixels are as wide as a bin is at the axis, as in the organisers' images."""
    with reading(path, "a Helsinki scan"):
        names = ["sinogram", *(f"parameters/{name}" for name in ("angles", *_LENGTHS))]
        stored, degrees, *lengths = read_fields(path, struct, names)
        source, span, bin_width = (float(length.item()) for length in lengths)
    for name, length in zip(_LENGTHS, (source, span, bin_width), strict=True):
        require_positive(f"{path}: {name}", length)
    if stored.ndim != 2:
        raise InputError(f"{path} has a sinogram of shape {stored.shape}; give one slice's (views, bins)")
    sinogram, pixel = as_single(path, stored), bin_width * source / span
    return Sinograms(
        path,
        sinogram.shape,
        lambda: iter([(sinogram, None)]),
        lambda: sinogram,
        np.deg2rad(degrees.ravel().astype(float)),
        pixel_size=pixel,
        fan=(source / pixel, (span - source) / pixel, bin_width / pixel),
    )
