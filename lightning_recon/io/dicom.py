"""DICOM images, gathered into series and ordered in space."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset

from lightning_recon.errors import InputError, reading
from lightning_recon.io.stack import Stack

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_MODALITIES = {"CT": "ct", "MR": "mri"}


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


class DicomSeries(Stack):
    """One series. CT comes out in HU.

    Attributes:
        positions: millimetres along the slice normal, or instance numbers where the files have no position.
    """

    kind = "DICOM"

    def __init__(self, headers: list[Dataset]) -> None:
        ordered = sorted(headers, key=_position)
        first = ordered[0]
        self.files = [Path(str(header.filename)) for header in ordered]
        self.positions = [_position(header) for header in ordered]
        self.kernel = str(first.get("ConvolutionKernel", ""))
        self.patient_name = str(first.get("PatientName", ""))
        self.patient_id = str(first.get("PatientID", ""))
        if int(first.get("NumberOfFrames") or 1) > 1 or first.get("SamplesPerPixel", 1) > 1:
            raise InputError(f"{self.files[0]} is multi-frame or colour DICOM; convert it to NIfTI first")
        modality = _MODALITIES.get(first.get("Modality", ""))
        path = self.files[0] if len(ordered) == 1 else self.files[0].parent
        super().__init__(path, (len(ordered), first.Rows, first.Columns), _affine(ordered), modality)
        self.hounsfield = modality == "ct"

    def _slice(self, index: int) -> np.ndarray:
        with reading(self.files[index], self.kind):
            image = pydicom.dcmread(self.files[index])
            slope, intercept = image.get("RescaleSlope") or 1, image.get("RescaleIntercept") or 0
            return image.pixel_array * float(slope) + float(intercept)


def find_series(files: Iterable[Path]) -> list[DicomSeries]:
    """The image series among DICOM files. Directories, reports and localizers are left out."""
    groups: dict[tuple[str, int, int], list[Dataset]] = defaultdict(list)
    for path in files:
        with reading(path, "DICOM"):
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" in header and "LOCALIZER" not in (header.get("ImageType") or ()):
                groups[str(header.get("SeriesInstanceUID")), header.Rows, header.Columns].append(header)
    return [DicomSeries(headers) for headers in groups.values()]


def open_dicom(path: Path) -> DicomSeries:
    """A single file as `(H, W)`, or a folder's only series as `(slices, H, W)`."""
    files = sorted(p for p in path.rglob("*") if p.is_file() and is_dicom(p)) if path.is_dir() else [path]
    series = find_series(files)
    if not series:
        raise InputError(f"{path} holds no DICOM image; give a DICOM series or an image file")
    if len(series) > 1:
        places = ", ".join(f"{one.path} ({len(one)} slices)" for one in series[:4])
        raise InputError(f"{path} holds {len(series)} series, such as {places}; give a folder with one")
    if path.is_file():
        series[0].shape = series[0].shape[-2:]
    return series[0]


def _axes(header: Dataset) -> np.ndarray:
    """Unit vectors along a row, down a column and through the slice."""
    along, down = np.array(header.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)
    return np.array([along, down, np.cross(along, down)])


def _corner(header: Dataset) -> np.ndarray:
    return np.array(header.get("ImagePositionPatient") or (0, 0, 0), float)


def _position(header: Dataset) -> float:
    if header.get("ImagePositionPatient"):
        return float(_corner(header) @ _axes(header)[2])
    return float(header.get("InstanceNumber") or 0)


def _affine(ordered: list[Dataset]) -> np.ndarray:
    first = ordered[0]
    along, down, normal = _axes(first)
    row_step, column_step = map(float, first.get("PixelSpacing") or (1, 1))
    # From first to last corner, so that a tilted gantry's shear is kept.
    through = (_corner(ordered[-1]) - _corner(first)) / max(1, len(ordered) - 1)
    if not through.any():
        through = normal * float(first.get("SliceThickness") or 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([along * column_step, down * row_step, through, _corner(first)])
    return _LPS_TO_RAS @ affine
