"""Writing a DICOM series: new UIDs, marked as derived, and with no patient's identity."""

import math
from datetime import datetime
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid
from pydicom.valuerep import DSfloat

from lightning_recon import __version__
from lightning_recon.errors import reading
from lightning_recon.io.images.dicom import LPS_TO_RAS
from lightning_recon.io.output import Output

_MAKER = "lightning-recon"
_CLASSES = {"ct": ("CT", uid.CTImageStorage), "mri": ("MR", uid.MRImageStorage)}
_REQUIRED_BUT_UNKNOWN = (
    "PatientName", "PatientBirthDate", "PatientSex", "PatientPosition", "ReferringPhysicianName", "StudyID",
    "AccessionNumber", "PositionReferenceIndicator",
)  # fmt: skip
_BY_MODALITY: dict[str, dict[str, str | None]] = {
    "CT": {"KVP": None, "AcquisitionNumber": None},
    "MR": {"ScanningSequence": "RM", "SequenceVariant": "NONE", "MRAcquisitionType": "2D"}
    | dict.fromkeys(("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength")),
    "OT": {"ConversionType": "WSD"},
}


def is_our_series(folder: Path) -> bool:
    """Only a folder that holds nothing but our own slices may be replaced."""
    for path in folder.iterdir():
        if path.suffix != ".dcm" or not path.is_file():
            return False
        with reading(path, "DICOM"):
            if pydicom.dcmread(path, stop_before_pixels=True, force=True).get("Manufacturer") != _MAKER:
                return False
    return True


def write_dicom(path: Path, output: Output) -> None:
    """A folder with a file a slice; or one file, for a single image with a name that ends in .dcm."""
    single = math.prod(output.shape[:-2]) == 1 and path.suffix.lower() == ".dcm"
    if not single:
        path.mkdir()
    image, lps = _series_header(output), LPS_TO_RAS @ output.placement
    depth = output.shape[-3] if len(output.shape) > 2 else 1
    for index, values in enumerate(output.real_images()):
        # A power of two keeps whole numbers exact. HU share one step unless a slice needs a larger one.
        peak = max(float(np.abs(values).max()), 4095.0 if output.hounsfield else 1e-30)
        slope = DSfloat(2.0 ** math.ceil(math.log2(peak / 32767)), auto_format=True)
        image.set_pixel_data(np.round(values / float(str(slope))).astype(np.int16), "MONOCHROME2", 16)
        image.RescaleSlope, image.InstanceNumber = slope, index + 1
        image.ImagePositionPatient = _decimals(lps[:3, 3] + index % depth * lps[:3, 2])
        image.save_as(path if single else path / f"{index + 1:05}.dcm", enforce_file_format=True)


def _decimals(values: np.ndarray) -> list[DSfloat]:
    return [DSfloat(float(value), auto_format=True) for value in np.round(values, 9)]


def _series_header(output: Output) -> pydicom.Dataset:
    image, now = pydicom.Dataset(), datetime.now()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    modality = "ct" if output.hounsfield else output.modality or ""
    image.Modality, image.SOPClassUID = _CLASSES.get(modality, ("OT", uid.SecondaryCaptureImageStorage))
    for name, value in (dict.fromkeys(_REQUIRED_BUT_UNKNOWN) | _BY_MODALITY[image.Modality]).items():
        setattr(image, name, value)
    image.StudyInstanceUID, image.SeriesInstanceUID, image.FrameOfReferenceUID = (
        uid.generate_uid() for _ in range(3)
    )
    image.StudyDate, image.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    image.PatientID, image.SeriesNumber = "Anonymous", 1
    image.ImageType = ["DERIVED", "SECONDARY", "AXIAL" if modality == "ct" else "OTHER"]
    image.Manufacturer, image.SoftwareVersions = _MAKER, __version__
    image.SeriesDescription = image.DerivationDescription = f"{_MAKER}, for research use"
    image.RescaleIntercept, image.RescaleType = 0, "HU" if output.hounsfield else "US"
    axes = (LPS_TO_RAS @ output.placement)[:3, :3].T
    steps = np.linalg.norm(axes, axis=1)
    image.ImageOrientationPatient = _decimals((axes[:2] / steps[:2, None]).ravel())
    image.PixelSpacing, image.SliceThickness = _decimals(steps[1::-1]), _decimals(steps[2:])[0]
    return image
