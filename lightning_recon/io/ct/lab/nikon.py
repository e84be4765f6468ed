"""Nikon (X-Tek) scans: an `.xtekct` file, with measured angles in `_ctdata.txt` or an `.ang` file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.lab.geometry_file import GeometryFile, files_of_kind
from lightning_recon.io.ct.lab.projections import Projections, one_scan
from lightning_recon.io.extensions import NIKON

_MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "in": 25.4}
_LARGEST_LEAN = 0.5
"""Degrees by which the axis may lean towards the source. Laminography leans by tens."""


def recognises(path: Path) -> bool:
    return bool(files_of_kind(path, NIKON))


def read(path: Path) -> Acquisition:
    """Describe the projections, with their angles and the cone's geometry in millimetres."""
    # Each reconstruction by the maker's program leaves a copy of the file, with a longer name.
    files = map(GeometryFile, reversed(files_of_kind(path, NIKON)))
    geometry = one_scan(path, {one.text("Name"): one for one in files})
    if abs(lean := geometry.number("ObjectTilt", 0)) > _LARGEST_LEAN:
        raise InputError(
            f"{geometry.path}: ObjectTilt is {lean:g} degrees; only an upright axis is supported"
        )
    if (unit := _MILLIMETRES.get(geometry.text("Units").lower())) is None:
        raise InputError(f"{geometry.path}: Units is {geometry.text('Units')[:30]!r}; give its lengths in mm")
    source, detector = geometry.distances("SrcToObject", "SrcToDetector")
    pixel = geometry.square_side("DetectorPixelSizeX", "DetectorPixelSizeY")
    name = geometry.text("Name")
    projections = Projections.find(geometry, name, geometry.text("InputFolderName")).counted("Projections")
    acquisition = projections.acquisition(path, "DetectorPixelsY", "DetectorPixelsX")
    if table := _angle_table(geometry.path.parent, name):
        acquisition = replace(acquisition, angles=projections.listed_angles(table), angle_source=table.name)
    else:
        steps = geometry.number("AngularStep") * np.arange(len(projections.files))
        acquisition = replace(acquisition, angles=geometry.number("InitialAngle", 0) + steps)
    return replace(
        acquisition,
        bin_width=unit * pixel,
        distances=(unit * source, unit * detector),
        center_row=(acquisition.data.shape[1] - 1) / 2 + geometry.number("DetectorOffsetY", 0) / pixel,
        white_level=geometry.number("WhiteLevel", 0) or None,
    )


def _angle_table(folder: Path, name: str) -> Path | None:
    """Return the scan's own list of angles, or else the folder's only one."""
    for ending in ("_ctdata.txt", ".ang"):
        tables = [file for file in folder.glob("[!.]*") if file.name.lower().endswith(ending)]
        own = [file for file in tables if file.name.lower() == name.lower() + ending]
        if own or len(tables) == 1:
            return (own or tables)[0]
    return None
