"""The AAPM low-dose CT challenge: who the patient is, and which series are pairs."""

import re
from dataclasses import replace

import numpy as np

from lightning_recon.datamodules.names import with_unique_names
from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io.images.dicom.series import DicomSeries

# PatientID is "Anonymous" in every file. The patient, dose and thickness are in the name: L143_FD_3.
_NAME = re.compile(r"(L\d+)_([FQ])D_(\w+)")
_PATH = re.compile(r"(L\d{3})")


def identify(volume: Volume) -> tuple[str, str, str] | None:
    """Patient, dose and reconstruction variant of an AAPM series; `None` for anything else."""
    series = volume.images
    if not isinstance(series, DicomSeries):
        return None
    if match := _NAME.match(series.patient_name) or _NAME.match(series.files[0].name):
        return match[1], "full" if match[2] == "F" else "quarter", match[3]
    place = series.files[0].as_posix()
    patients, doses = _PATH.findall(place), re.findall(r"(full|quarter)_(\dmm\w*)", place)
    return (patients[-1], *doses[-1]) if patients and doses else None


def at_dose(volumes: list[Volume], dose: str) -> list[Volume]:
    """Return the AAPM volumes at this dose, named by patient, dose and variant, and any unreadable ones.

    A quarter-dose volume is measured from its own images, and its full-dose twin is its reference.
    """
    known = [(identity, volume) for volume in volumes if (identity := identify(volume))]
    chosen = []
    for (patient, own_dose, variant), volume in known:
        if own_dose != dose:
            continue
        volume = replace(volume, name=f"{patient}_{dose}_{variant}", patient=patient, identified=True)
        if dose == "quarter":
            twins = [other for identity, other in known if identity == (patient, "full", variant)]
            volume = replace(volume, images=_twin(volume, twins), source=volume.images)
        chosen.append(volume)
    chosen += [volume for volume in volumes if volume.fault]
    if not chosen:
        raise InputError(f"there is no {dose}-dose AAPM series; check the data path, or set the other dose")
    return with_unique_names(chosen)


def _twin(quarter: Volume, candidates: list[Volume]) -> DicomSeries | None:
    """Return the full-dose series with the same slices and kernel, or `None` if there are no candidates."""
    own = quarter.images
    assert isinstance(own, DicomSeries)
    for series in (candidate.images for candidate in candidates):
        assert isinstance(series, DicomSeries)
        alike = series.shape == own.shape and series.kernel == own.kernel
        if alike and np.allclose(series.positions, own.positions, atol=0.01):
            return series
    if candidates:
        raise InputError(f"{own.path} has no full-dose series at the same positions; complete both folders")
    return None
