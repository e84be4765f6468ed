"""What a DICOM header says about each of its images: where it lies, how it is scaled and what it shows."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.multival import MultiValue

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import BEST_COMPRESSION, require_plausible, require_stored

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
"""From DICOM's patient axes (left, posterior, superior) to NIfTI's. It is its own inverse."""

Tag = tuple[float, ...] | tuple[str, ...]
"""An attribute's values, as numbers if they are. Empty where the file has none."""

# For each name, the places to look: (functional group of an enhanced file, attribute).
CONTRAST_TAGS = {
    "echo time": (("MREchoSequence", "EffectiveEchoTime"), (None, "EchoTime")),
    "echo": ((None, "EchoNumbers"),),
    "component": (("MRImageFrameTypeSequence", "ComplexImageComponent"),),
    "b-value": (("MRDiffusionSequence", "DiffusionBValue"),),
    "type": (("MRImageFrameTypeSequence", "FrameType"), (None, "ImageType")),
    "inversion time": (("MRModifierSequence", "InversionTimes"), (None, "InversionTime")),
    "flip angle": (("MRTimingAndRelatedParametersSequence", "FlipAngle"),),
}
TIME_TAGS = {
    "time point": (("FrameContentSequence", "TemporalPositionIndex"), (None, "TemporalPositionIdentifier")),
    "trigger time": (
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
        (None, "TriggerTime"),
    ),
    "acquisition": (("FrameContentSequence", "FrameAcquisitionNumber"), (None, "AcquisitionNumber")),
}


@dataclass(frozen=True, eq=False)
class DicomFrame:
    """One image of a file. Lengths are in millimetres, in DICOM's patient axes.

    Attributes:
        index: its number within the file.
        corner: the centre of its first pixel.
        axes: unit vectors along a row, down a column and through the slice.
        spacing: the steps along those.
        position: how far along the normal it lies, or `None` if the file does not say.
        tags: the values of `CONTRAST_TAGS` and `TIME_TAGS`, which tell images at one position apart.
    """

    path: Path
    index: int
    corner: np.ndarray
    axes: np.ndarray
    spacing: np.ndarray
    position: float | None
    instance_number: float
    slope: float
    intercept: float
    tags: dict[str, Tag]

    @property
    def order(self) -> tuple[float, float, int]:
        """A sort key: by position, or by instance number where there is none or they tie."""
        place = self.instance_number if self.position is None else self.position
        return place, self.instance_number, self.index


def is_dicom(path: Path) -> bool:
    """Return whether a file has a DICOM extension, or the marker that follows DICOM's 128-byte preamble."""
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_frames(path: Path) -> tuple[Dataset, list[DicomFrame]]:
    """Return a file's header and its grey images. Directories, reports, screenshots and localizers have none."""
    with reading(path, "DICOM"):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if "Rows" not in header:
            if "Image" in getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "Image"):
                raise InputError(f"cannot read {path}: it ends before its image; check that it is complete")
            return header, []
        if header.get("SamplesPerPixel", 1) > 1 or "LOCALIZER" in (header.get("ImageType") or ()):
            return header, []
        shape = (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns)
        require_plausible(path, shape)
        syntax = header.file_meta.TransferSyntaxUID
        room = path.stat().st_size * (BEST_COMPRESSION if syntax.is_compressed or syntax.is_deflated else 1)
        require_stored(path, math.prod(shape) * header.BitsAllocated // 8, room)
        return header, [_describe_frame(path, header, index) for index in range(shape[0])]


def _describe_frame(path: Path, header: Dataset, index: int) -> DicomFrame:
    per_frame = header.get("PerFrameFunctionalGroupsSequence")
    groups = [
        *([per_frame[index]] if per_frame else []),
        *(header.get("SharedFunctionalGroupsSequence") or []),
    ]

    def find(group_name: str | None, name: str, default: Any = None) -> Any:
        """Enhanced files keep an attribute for the frame or for all frames; classic ones at the top level."""
        places = [group[group_name][0] for group in groups if group_name and group.get(group_name)]
        values = (place.get(name) for place in (*places, header))
        return next((value for value in values if value not in (None, "")), default)

    def tag(places: tuple[tuple[str | None, str], ...]) -> Tag:
        try:
            value: Any = next((found for place in places if (found := find(*place)) is not None), [])
        except ValueError:  # A malformed number here is no reason to refuse the image.
            return ()
        values = value if isinstance(value, MultiValue | list) else [value]
        numeric = all(isinstance(one, int | float) for one in values)
        return tuple(map(float, values)) if numeric else tuple(map(str, values))

    orientation = find("PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
    along, down = np.array(orientation, float).reshape(2, 3)
    normal = np.cross(along, down)
    row_step, column_step = find("PixelMeasuresSequence", "PixelSpacing", (1, 1))
    thickness = float(find("PixelMeasuresSequence", "SliceThickness") or 1)
    stated_corner = find("PlanePositionSequence", "ImagePositionPatient")
    # A classic multi-frame file states only where its first frame lies.
    corner = np.array(stated_corner or (0, 0, 0), float) + (0 if per_frame else index) * thickness * normal
    return DicomFrame(
        path,
        index,
        corner,
        axes=np.array([along, down, normal]),
        spacing=np.array([column_step, row_step, thickness], float),
        position=float(corner @ normal) if stated_corner else None,
        instance_number=float(header.get("InstanceNumber") or 0),
        slope=float(find("PixelValueTransformationSequence", "RescaleSlope", 1)) or 1,
        intercept=float(find("PixelValueTransformationSequence", "RescaleIntercept", 0)),
        tags={name: tag(places) for name, places in (CONTRAST_TAGS | TIME_TAGS).items()},
    )
