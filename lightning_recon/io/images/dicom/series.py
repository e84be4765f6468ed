"""Gathering DICOM files into series, and reading a volume of one in spatial order."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.filereader import read_file_meta_info
from pydicom.pixels import pixel_array

from lightning_recon.errors import reading
from lightning_recon.io.images.dicom.frames import LPS_TO_RAS, DicomFrame, read_frames
from lightning_recon.io.images.dicom.jpeg import decoding_plugin
from lightning_recon.io.images.dicom.volumes import FrameGroup, split_into_volumes
from lightning_recon.io.stack import Stack

_MODALITIES = {"CT": "ct", "MR": "mri"}
_EVEN_SPACING = 0.02
"""Gaps between slices may differ by this share, which rounded positions account for."""
log = logging.getLogger(__name__)


class DicomSeries(Stack):
    """A series, or one volume of a series that holds several. CT comes out in HU.

    Attributes:
        files: in the order of the slices.
        positions: of each slice along the normal, in millimetres; or instance numbers, if the files have none.
    """

    kind = "DICOM"
    declares_images = True

    def __init__(self, header: Dataset, group: FrameGroup) -> None:
        self.header, self.group = header, group
        self._frames = frames = sorted(group.frames, key=lambda frame: frame.order)
        self.files = list(dict.fromkeys(frame.path for frame in frames))
        self.positions = [frame.order[0] for frame in frames]
        self.number, self.uid = self._text("SeriesNumber"), self._text("SeriesInstanceUID")
        self.description, self.kernel = self._text("SeriesDescription"), self._text("ConvolutionKernel")
        self.patient_name, self.patient_id = self._text("PatientName"), self._text("PatientID")
        modality = _MODALITIES.get(self._text("Modality"))
        path = self.files[0] if len(self.files) == 1 else self.files[0].parent
        super().__init__(path, (len(frames), header.Rows, header.Columns), _affine(frames), modality)
        self.hounsfield = modality == "ct" and header.get("RescaleType") != "US"  # US is "unspecified".

    def _text(self, name: str) -> str:
        return str(self.header.get(name) or "")

    def volumes(self) -> list["DicomSeries"]:
        """Return the series' echoes, time points, b-values and so on; or itself, if it is one volume."""
        groups = split_into_volumes(self._frames)
        return [self] if len(groups) == 1 else [DicomSeries(self.header, group) for group in groups]

    def stored_plane(self, index: int) -> np.ndarray:
        return next(_decode([self._frames[index]]))

    def stored_planes(self) -> Iterator[np.ndarray]:
        return _decode(self._frames)

    def warn_if_uneven(self) -> None:
        gaps = np.diff(self.positions)
        if len(gaps) and np.ptp(gaps) > _EVEN_SPACING * gaps.max():
            message = "slices of %s are %.3g to %.3g mm apart; outputs record the mean"
            log.warning(message, self.path, gaps.min(), gaps.max())


def gather_series(files: Iterable[Path]) -> list[DicomSeries]:
    """Return the files' whole series: frames that share a series UID, a size and an orientation."""
    frames: dict[tuple, list[DicomFrame]] = defaultdict(list)
    headers: dict[tuple, Dataset] = {}
    for header, in_file in map(read_frames, files):
        for frame in in_file:
            key = (
                str(header.get("SeriesInstanceUID")),
                header.Rows,
                header.Columns,
                *frame.axes.round(2).flat,
            )
            frames[key].append(frame)
            headers.setdefault(key, header)
    return [DicomSeries(headers[key], FrameGroup(frames[key])) for key in frames]


def find_series(files: Iterable[Path]) -> list[DicomSeries]:
    """Return every volume of every series in the files."""
    return [volume for series in gather_series(files) for volume in series.volumes()]


def _decode(frames: list[DicomFrame]) -> Iterator[np.ndarray]:
    """Yield each frame's rescaled values."""
    path: Path | None = None
    for frame in frames:
        with reading(frame.path, DicomSeries.kind):
            if frame.path != path:
                path, syntax = frame.path, read_file_meta_info(frame.path).TransferSyntaxUID
                # pydicom can seek to one frame of a file, unless the file is deflated as a whole.
                source = pydicom.dcmread(path) if syntax.is_deflated else path
            stored = pixel_array(source, index=frame.index, decoding_plugin=decoding_plugin(syntax))
        yield stored * frame.slope + frame.intercept


def _affine(ordered: list[DicomFrame]) -> np.ndarray:
    """Return the map from (column, row, slice) to RAS millimetres."""
    first = ordered[0]
    along, down, normal = first.axes * first.spacing[:, None]
    # From first to last corner, so that a tilted gantry's shear is kept.
    through = (ordered[-1].corner - first.corner) / max(1, len(ordered) - 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([along, down, through if through.any() else normal, first.corner])
    return LPS_TO_RAS @ affine
