"""The Helsinki Tomography Challenge's MATLAB files: a flat fan beam, whatever `geometryType` says."""

from pathlib import Path

from lightning_recon.errors import InputError, reading, require_positive
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.matlab import read_fields, variable_names
from lightning_recon.io.lazy import LazyArray

_STRUCTS = ("CtDataFull", "CtDataLimited")
_LENGTHS = ("distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost")


def recognises(path: Path) -> bool:
    return any(name in _STRUCTS for name in variable_names(path))


def read(path: Path) -> Acquisition:
    """Describe the one sinogram of line integrals, with its angles and the fan's distances."""
    struct = next(name for name in variable_names(path) if name in _STRUCTS)
    with reading(path, "a Helsinki scan"):
        names = ["sinogram", *(f"parameters/{name}" for name in ("angles", *_LENGTHS))]
        sinogram, degrees, *stored_lengths = read_fields(path, struct, names)
        angles, lengths = degrees.ravel().astype(float), [float(length.item()) for length in stored_lengths]
    for name, length in zip(_LENGTHS, lengths, strict=True):
        require_positive(f"{path}: {name}", length)
    if sinogram.ndim != 2:
        raise InputError(f"{path} has a sinogram of shape {sinogram.shape}; give one slice's (views, bins)")
    source_to_axis, source_to_detector, bin_width = lengths
    return Acquisition(
        path,
        LazyArray.of(sinogram),
        axes=("view", "bin"),
        holds="line-integrals",
        angles=angles,
        angle_unit="degrees",
        bin_width=bin_width,
        distances=(source_to_axis, source_to_detector - source_to_axis),
    )
