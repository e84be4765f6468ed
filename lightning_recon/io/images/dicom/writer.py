"""Writing a DICOM series: new UIDs, marked as derived, and with no patient's identity."""

import math
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid
from pydicom.valuerep import DSfloat

from lightning_recon import __version__
from lightning_recon.errors import reading
from lightning_recon.io.images.dicom.frames import LPS_TO_RAS
from lightning_recon.io.output import Output

_MANUFACTURER = "lightning-recon"
_STORAGE_CLASSES = {"ct": ("CT", uid.CTImageStorage), "mri": ("MR", uid.MRImageStorage)}
_SECONDARY_CAPTURE = ("OT", uid.SecondaryCaptureImageStorage)
_REQUIRED_BUT_UNKNOWN = (
    "PatientName", "PatientBirthDate", "PatientSex", "PatientPosition", "ReferringPhysicianName", "StudyID",
    "AccessionNumber", "PositionReferenceIndicator", "Laterality",
)  # fmt: skip
"""The standard wants these present, and lets them be empty."""
_REQUIRED_BY_MODALITY: dict[str, dict[str, str | None]] = {
    "CT": {"KVP": None},
    # RM: research mode.
    "MR": {"ScanningSequence": "RM", "SequenceVariant": "NONE", "MRAcquisitionType": "2D"}
    | dict.fromkeys(("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength")),
    "OT": {"ConversionType": "WSD", "PatientOrientation": None},  # WSD: made on a workstation.
}
_LARGEST_STORED = np.iinfo(np.int16).max
_LEAST_PEAK_HU = 4095.0
"""The range of 12-bit CT, so that ordinary series all have the same step."""
_LEAST_PEAK = 1e-30
"""Gives an empty image a slope above zero."""


def is_our_series(folder: Path) -> bool:
    """Return whether a folder holds nothing but slices that we wrote, and so may be replaced."""
    for path in folder.iterdir():
        if path.suffix != ".dcm" or not path.is_file():
            return False
        with reading(path, "DICOM"):
            if (
                pydicom.dcmread(path, stop_before_pixels=True, force=True).get("Manufacturer")
                != _MANUFACTURER
            ):
                return False
    return True


def write_dicom(path: Path, output: Output) -> None:
    """Write a folder with a file for each slice; or one file, for a single image whose name ends in .dcm.

    All slices share one rescale slope, because many viewers ignore it in MR or take the first slice's.
    It depends on the brightest slice, so the slices wait in a temporary file until the last has come.
    """
    count, depth = math.prod(output.shape[:-2]), output.shape[-3] if len(output.shape) > 2 else 1
    single_file = count == 1 and path.suffix.lower() == ".dcm"
    if not single_file:
        path.mkdir()
    image, to_patient = _series_header(output), LPS_TO_RAS @ output.placement
    with tempfile.TemporaryFile(dir=path.parent) as waiting:
        peak = _LEAST_PEAK_HU if output.hounsfield else _LEAST_PEAK
        for values in output.real_images():
            peak = max(peak, float(np.abs(values).max()))
            waiting.write(values.tobytes())
        # A power of two keeps whole numbers exact.
        image.RescaleSlope = DSfloat(2.0 ** math.ceil(math.log2(peak / _LARGEST_STORED)), auto_format=True)
        slope = float(str(image.RescaleSlope))  # As a reader will see it, cut to 16 characters.
        waiting.seek(0)
        for index in range(count):
            values = np.frombuffer(waiting.read(values.nbytes), values.dtype).reshape(values.shape)
            image.set_pixel_data(np.round(values / slope).astype(np.int16), "MONOCHROME2", 16)
            volume, slice_number = divmod(index, depth)
            image.InstanceNumber, image.AcquisitionNumber = index + 1, volume + 1
            image.ImagePositionPatient = _decimal_strings(
                to_patient[:3, 3] + slice_number * to_patient[:3, 2]
            )
            image.save_as(path if single_file else path / f"{index + 1:05}.dcm", enforce_file_format=True)


def _decimal_strings(values: np.ndarray) -> list[DSfloat]:
    """Return numbers that fit the 16 characters of a DICOM decimal string."""
    return [DSfloat(float(value), auto_format=True) for value in np.round(values, 9)]


def _series_header(output: Output) -> pydicom.Dataset:
    """Return the attributes that all slices share."""
    image, now = pydicom.Dataset(), datetime.now()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    modality = "ct" if output.hounsfield else output.modality or ""
    image.Modality, image.SOPClassUID = _STORAGE_CLASSES.get(modality, _SECONDARY_CAPTURE)
    for name, value in (dict.fromkeys(_REQUIRED_BUT_UNKNOWN) | _REQUIRED_BY_MODALITY[image.Modality]).items():
        setattr(image, name, value)
    image.StudyInstanceUID, image.SeriesInstanceUID, image.FrameOfReferenceUID = (
        uid.generate_uid() for _ in range(3)
    )
    image.StudyDate, image.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    image.PatientID, image.SeriesNumber = "Anonymous", 1
    image.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if modality == "ct" else "OTHER"]
    image.Manufacturer, image.SoftwareVersions = _MANUFACTURER, __version__
    image.SeriesDescription = image.DerivationDescription = f"{_MANUFACTURER}, for research use"
    image.RescaleIntercept, image.RescaleType = 0, "HU" if output.hounsfield else "US"
    axes = (LPS_TO_RAS @ output.placement)[:3, :3].T
    steps = np.linalg.norm(axes, axis=1)
    image.ImageOrientationPatient = _decimal_strings((axes[:2] / steps[:2, None]).ravel())
    image.PixelSpacing, image.SliceThickness = _decimal_strings(steps[1::-1]), _decimal_strings(steps[2:])[0]
    return image
