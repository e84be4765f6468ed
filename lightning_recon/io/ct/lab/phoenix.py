"""Phoenix (Waygate, formerly GE) scans: a `.pca` file, with measured angles in a `.pcp` file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.lab.geometry_file import GeometryFile, files_of_kind
from lightning_recon.io.ct.lab.projections import Projections, one_scan
from lightning_recon.io.extensions import PHOENIX


def recognises(path: Path) -> bool:
    return bool(files_of_kind(path, PHOENIX))


def read(path: Path) -> Acquisition:
    """Describe the projections, with their angles and the cone's geometry in millimetres."""
    geometry = one_scan(path, {file.stem: GeometryFile(file) for file in files_of_kind(path, PHOENIX)})
    source, detector = geometry.distances("FOD", "FDD")
    voxel = geometry.square_side("VoxelSizeX", "VoxelSizeY")
    # The calibration's section has a NumberImages too.
    count_key = "CT/NumberImages" if geometry.text("CT/NumberImages") else "NumberImages"
    projections = Projections.find(geometry, geometry.path.stem).counted(count_key)
    acquisition = projections.acquisition(path, "DimY", "DimX")
    if (table := geometry.path.with_suffix(".pcp")).is_file():
        acquisition = replace(acquisition, angles=projections.listed_angles(table), angle_source=table.name)
    else:
        angles = np.linspace(0, geometry.number("RotationSector"), len(projections.files), endpoint=False)
        acquisition = replace(acquisition, angles=angles)
    return replace(
        acquisition,
        # From the voxel, because the detector's own pixel size leaves out the binning.
        bin_width=voxel * (source + detector) / source,
        distances=(source, detector),
        center_row=geometry.number("cy") if geometry.text("cy") else None,
        white_level=geometry.number("FreeRay", 0) or None,
    )
