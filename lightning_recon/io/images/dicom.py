"""Reading DICOM: frames from any files, gathered into series and ordered in space."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.pixels import pixel_array

from lightning_recon.errors import InputError, SeveralSeries, reading
from lightning_recon.io.limits import BEST_COMPRESSION, require_plausible, require_stored
from lightning_recon.io.stack import Stack

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_MODALITIES = {"CT": "ct", "MR": "mri"}
log = logging.getLogger(__name__)


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


@dataclass(frozen=True, eq=False)
class _Frame:
    """Attributes:
    axes: unit vectors along a row, down a column and through the slice.
    steps: millimetres along those.
    position: millimetres along the normal, or the instance number where the file has no position.
    """

    path: Path
    index: int
    corner: np.ndarray
    axes: np.ndarray
    steps: np.ndarray
    position: float
    instance: float
    slope: float
    intercept: float

    @classmethod
    def of(cls, path: Path, header: Dataset, index: int) -> "_Frame":
        own, shared = (header.get(f"{kind}FunctionalGroupsSequence") for kind in ("PerFrame", "Shared"))
        groups = [*([own[index]] if own else []), *(shared or [])]

        def value(sequence: str, name: str, default: Any) -> Any:
            """Enhanced files keep it for the frame or for all frames; classic ones at the top."""
            places = [*(group[sequence][0] for group in groups if group.get(sequence)), header]
            return next((place.get(name) for place in places if place.get(name) not in (None, "")), default)

        orientation = value("PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
        along, down = np.array(orientation, float).reshape(2, 3)
        normal, corner = np.cross(along, down), value("PlanePositionSequence", "ImagePositionPatient", None)
        row_step, column_step = value("PixelMeasuresSequence", "PixelSpacing", (1, 1))
        steps = np.array(
            [column_step, row_step, value("PixelMeasuresSequence", "SliceThickness", 1) or 1], float
        )
        instance = float(header.get("InstanceNumber") or 0)
        place = np.array(corner or (0, 0, 0), float) + (0 if own else index) * steps[2] * normal
        slope, intercept = (
            float(value("PixelValueTransformationSequence", name, default))
            for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        position = float(place @ normal) if corner else instance
        return cls(
            path,
            index,
            place,
            np.array([along, down, normal]),
            steps,
            position,
            instance,
            slope or 1,
            intercept,
        )


class DicomSeries(Stack):
    """One series. CT comes out in HU."""

    kind = "DICOM"
    declares_images = True

    def __init__(self, header: Dataset, frames: list[_Frame]) -> None:
        self._frames = sorted(frames, key=lambda frame: (frame.position, frame.instance, frame.index))
        self.files = list(dict.fromkeys(frame.path for frame in self._frames))
        self.positions = [frame.position for frame in self._frames]
        self.number, self.uid, self.description, self.kernel, self.patient_name, self.patient_id = (
            str(header.get(name) or "")
            for name in (
                "SeriesNumber",
                "SeriesInstanceUID",
                "SeriesDescription",
                "ConvolutionKernel",
                "PatientName",
                "PatientID",
            )
        )
        modality = _MODALITIES.get(header.get("Modality", ""))
        path = self.files[0] if len(self.files) == 1 else self.files[0].parent
        super().__init__(path, (len(frames), header.Rows, header.Columns), _affine(self._frames), modality)
        self.hounsfield = modality == "ct" and header.get("RescaleType") != "US"

    def stored_plane(self, index: int) -> np.ndarray:
        frame = self._frames[index]
        with reading(frame.path, self.kind):
            return pixel_array(frame.path, index=frame.index) * frame.slope + frame.intercept

    def warn_if_uneven(self) -> None:
        gaps = np.diff(self.positions)
        if len(gaps) and np.ptp(gaps) > 0.02 * gaps.max():
            log.warning(
                "slices of %s are %.3g to %.3g mm apart; outputs record the mean",
                self.path,
                gaps.min(),
                gaps.max(),
            )


def find_series(files: Iterable[Path]) -> list[DicomSeries]:
    """The grey image series. Directories, reports, screenshots and localizers are left out."""
    groups: dict[tuple, list[_Frame]] = defaultdict(list)
    headers: dict[tuple, Dataset] = {}
    for path in files:
        with reading(path, "DICOM"):
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" not in header and "Image" in getattr(
                header.file_meta.get("MediaStorageSOPClassUID"), "name", "Image"
            ):
                raise InputError(f"cannot read {path}: it ends before its image; check that it is complete")
            if (
                "Rows" not in header
                or header.get("SamplesPerPixel", 1) > 1
                or "LOCALIZER" in (header.get("ImageType") or ())
            ):
                continue
            shape = (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns)
            require_plausible(path, shape)
            syntax = header.file_meta.TransferSyntaxUID
            room = path.stat().st_size * (
                BEST_COMPRESSION if syntax.is_compressed or syntax.is_deflated else 1
            )
            require_stored(path, int(np.prod(shape)) * header.BitsAllocated // 8, room)
            for frame in (_Frame.of(path, header, index) for index in range(shape[0])):
                key = (str(header.get("SeriesInstanceUID")), *shape[1:], *frame.axes.round(2).ravel())
                groups[key].append(frame)
                headers.setdefault(key, header)
    return [DicomSeries(headers[key], frames) for key, frames in groups.items()]


def open_dicom(path: Path, wanted: str | None = None) -> DicomSeries:
    """One image as `(H, W)`, or a series. `wanted` is its number, UID or description."""
    folder = path.parent if path.name == "DICOMDIR" else path
    files = (
        sorted(p for p in folder.rglob("[!.]*") if p.is_file() and is_dicom(p)) if folder.is_dir() else [path]
    )
    if not (found := find_series(files)):
        raise InputError(f"{path} holds no DICOM image; give a DICOM series or an image file")
    # Where numbers repeat or are missing, the place in the list names a series.
    numbers = [one.number for one in found]
    labels = (
        numbers
        if all(numbers) and len(set(numbers)) == len(found)
        else [str(n + 1) for n in range(len(found))]
    )
    chosen = [
        one
        for label, one in zip(labels, found, strict=True)
        if wanted in (None, label, one.uid, one.description)
    ]
    if len(chosen) != 1:
        listing = {
            label: f"{one.description or one.path.name}, {len(one)} slices"
            for label, one in zip(labels, found, strict=True)
        }
        listed = ", ".join(f"{label} ({text})" for label, text in listing.items())
        error = SeveralSeries(f"{path} holds {len(found)} series: {listed}; name one with --series")
        error.listing = listing
        raise error
    if folder.is_file() and len(chosen[0]) == 1:
        chosen[0].shape = chosen[0].shape[-2:]
    chosen[0].warn_if_uneven()
    return chosen[0]


def _affine(ordered: list[_Frame]) -> np.ndarray:
    first = ordered[0]
    along, down, normal = first.axes * first.steps[:, None]
    # From first to last corner, so that a tilted gantry's shear is kept.
    through = (ordered[-1].corner - first.corner) / max(1, len(ordered) - 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([along, down, through if through.any() else normal, first.corner])
    return LPS_TO_RAS @ affine
