"""SkyScan (Bruker) scans: a `.log` file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.lab.geometry_file import GeometryFile, files_of_kind
from lightning_recon.io.ct.lab.projections import Projections, one_scan
from lightning_recon.io.extensions import SKYSCAN

_TO_AXIS, _TO_DETECTOR, _OPTICAL_AXIS = (
    "Object to Source (mm)",
    "Camera to Source (mm)",
    "Optical Axis (line)",
)
_PIXEL = "Image Pixel Size (um)"
_LONGEST_LOG = 2**20
"""Bytes. A scanner's log has a few thousand, and other programs' logs need not be read."""
_RECONSTRUCTION_LOG = re.compile(r"_rec(_.*)?$", re.IGNORECASE)
"""NRecon copies the log into the folder of its slices, under a name that ends so."""


def recognises(path: Path) -> bool:
    return bool(_logs(path))


def read(path: Path) -> Acquisition:
    """Describe the projections, with their angles and the cone's geometry in millimetres."""
    logs = _logs(path)
    # A tall sample is scanned in parts, `name~00` and so on, and the log of the whole has no pictures.
    logs = [log for log in logs if not any(one.path.stem.startswith(f"{log.path.stem}~") for one in logs)]
    geometry = one_scan(path, {log.path.stem: log for log in logs})
    if (trajectory := geometry.text("Scanning Trajectory").lower()) not in ("", "round"):
        raise InputError(
            f"{geometry.path}: the trajectory is {trajectory[:30]}; only a round one is supported"
        )
    source, detector = geometry.distances(_TO_AXIS, _TO_DETECTOR)
    voxel = geometry.positive(_PIXEL) / 1000
    prefix = geometry.text("Filename Prefix") or geometry.path.stem
    # Some versions count a reference picture among the files.
    projections = Projections.find(geometry, prefix).counted("Number of Files", spare=(-1, 0, 1))
    acquisition = projections.acquisition(path, "Number of Rows", "Number of Columns")
    views, rows, _ = acquisition.data.shape
    return replace(
        acquisition,
        angles=geometry.number("Rotation Step (deg)") * np.arange(views),
        bin_width=voxel * (source + detector) / source,
        distances=(source, detector),
        # Lines are counted from the bottom, as NRecon's slices are.
        center_row=rows - 1 - geometry.number(_OPTICAL_AXIS) if geometry.text(_OPTICAL_AXIS) else None,
        white_level=geometry.number("Reference Intensity", 0)
        or 2 ** min(geometry.count("Depth (bits)") or 16, 32) - 1,
    )


def _logs(path: Path) -> list[GeometryFile]:
    """Return the logs of scans, without those of other programs and of reconstructed slices."""
    files = [file for file in files_of_kind(path, SKYSCAN) if file.stat().st_size < _LONGEST_LOG]
    logs = [GeometryFile(file) for file in files if not _RECONSTRUCTION_LOG.search(file.stem)]
    return [log for log in logs if log.text(_TO_AXIS) or log.text(_PIXEL)]
