"""What a file holds, as named facts."""

import math
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import InputError, SeveralSeries
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import extension
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.measurements import read_acquisition
from lightning_recon.io.mri.fastmri import target_name
from lightning_recon.io.mri.readouts import UnsupportedScan
from lightning_recon.io.mri.trajectory_files import find_stored_trajectory
from lightning_recon.io.raw_formats import FASTMRI, find_raw_format
from lightning_recon.io.stack import Stack
from lightning_recon.io.stored.result_file import read_record
from lightning_recon.io.stored.versions import RESULT, SCAN, stored_format
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import open_scans, prepare
from lightning_recon.pretrained.weights import Weights

_MOST_VALUES_READ = 2**27
"""Of a larger array only a few slices are read, so that the answer takes seconds. This is a volume of 512 cubed."""
_SAMPLED_SLICES = 3


def describe(
    path: Path, key: str | None = None, series: str | None = None, axes: str | None = None
) -> dict[str, Any]:
    """Return what `info` prints for measurements, images, a result or trained weights.

    With `axes`, a bare array is described as measurements.
    """
    if extension(path) in (".ckpt", ".safetensors"):
        weights = Weights.read(path)
        return {
            "kind": "trained network",
            **weights.header,
            "values": sum(t.numel() for t in weights.tensors.values()),
        }
    stored = stored_format(path)
    if stored == SCAN:
        return {"kind": SCAN, **describe_scan(open_scans(path, Hints(axes=axes)))}
    if (raw_format := find_raw_format(path, key)) or axes is not None or _has_trajectory(path, key):
        facts = {"kind": raw_format.name if raw_format else "measurements"}
        try:
            facts |= _describe_measurements(read_acquisition(path, key), Hints(axes=axes))
        except UnsupportedScan as error:
            facts |= error.facts | {"not prepared": str(error)}
        if raw_format is FASTMRI:
            facts["target"] = target_name(path) or "none"
        return facts
    try:
        facts = _describe_images(open_images(path, key, series))
    except SeveralSeries as error:
        if series is not None:
            raise
        return {"kind": "DICOM", **{f"series {label}": text for label, text in error.listing.items()}}
    if stored == RESULT and (record := read_record(path)):
        facts |= {"kind": RESULT, "method": record["method"]} | summarise_settings(record["settings"])
        facts |= _numbered(record.get("notes", []))
    return facts


def _has_trajectory(path: Path, key: str | None) -> bool:
    """Return whether a file of arrays holds complex samples beside their trajectory."""
    if find_stored_trajectory(path, key)[1] is None:
        return False
    return np.iscomplexobj(read_acquisition(path, key).data.plane(0))


def _describe_measurements(acquisition: Acquisition, hints: Hints) -> dict[str, Any]:
    """Return what the file says, and then what preparation makes of it or why it cannot."""
    facts = _stated_facts(acquisition, hints.axes)
    if acquisition.holds != "kspace" and math.prod(acquisition.data.shape) > _MOST_VALUES_READ:
        reason = "it is large, so only its header was read; try `reconstruct` with --slices"
    else:
        try:
            return facts | describe_scan(prepare(acquisition, hints))
        except InputError as error:
            reason = str(error)
    return facts | _numbered([*acquisition.remarks, *acquisition.warnings]) | {"not prepared": reason}


def _stated_facts(acquisition: Acquisition, given_axes: str | None) -> dict[str, Any]:
    shape, angles = acquisition.data.shape, acquisition.angles
    axes = acquisition.axes or () if given_axes is None else tuple(map(str.strip, given_axes.split(",")))
    may_hold_pairs = 2 in shape and len(axes) == len(shape) - 1
    if given_axes is not None and len(axes) != len(shape) and not may_hold_pairs:
        raise InputError(
            f"--axes names {len(axes)} axes, but {acquisition.path} has shape {shape}; name each one"
        )
    facts: dict[str, Any] = {"stored": f"{shape} as {','.join(axes)}" if axes else shape}
    if "view" in axes:
        facts["projections"] = shape[axes.index("view")]
        for name, frames in (("flat fields", acquisition.flats), ("dark fields", acquisition.darks)):
            facts[name] = 0 if frames is None else frames.shape[0]
        facts["angles"] = "none"
    if angles is not None and angles.size:
        unit = acquisition.angle_unit or "(no unit stated)"
        source = f", in {acquisition.angle_source}" if acquisition.angle_source else ""
        facts["angles"] = f"{len(angles)}, from {angles.min():.5g} to {angles.max():.5g} {unit}{source}"
    if acquisition.bin_width is not None:
        facts["detector pixel"] = f"{acquisition.bin_width:.4g} mm"
    if acquisition.distances is not None:
        facts["from the axis"] = "source {:.5g} mm, detector {:.5g} mm".format(*acquisition.distances)
    return facts | acquisition.facts


def summarise_settings(settings: dict[str, Any]) -> dict[str, str]:
    """Return each setting that has a value, as short text."""
    return {name: _summary(value) for name, value in settings.items() if value is not None}


def _summary(value: Any) -> str:
    """Return a value as text. An estimate has one value a slice, and is given as their range."""
    known = sorted({one for one in (value if isinstance(value, list) else [value]) if one is not None})
    ends = dict.fromkeys(
        f"{one:.4g}" if isinstance(one, float) else str(one) for one in known[:1] + known[-1:]
    )
    return "; ".join(known) if known and isinstance(known[0], str) else " to ".join(ends)


def _describe_images(stack: Stack) -> dict[str, Any]:
    is_complex = np.iscomplexobj(next(iter(stack)))
    is_sampled = len(stack) > _SAMPLED_SLICES and math.prod(stack.shape) > _MOST_VALUES_READ
    images = _sampled_slices(stack) if is_sampled else stack
    ends = np.array([np.percentile(np.abs(one) if is_complex else one, (0, 100)) for one in images])
    unit = " in magnitude (complex)" if is_complex else " HU" if stack.hounsfield else ""
    unit += f", in {_SAMPLED_SLICES} of the slices" * is_sampled
    facts = {
        "kind": stack.kind,
        "shape": stack.shape,
        "values": f"{ends.min():.5g} to {ends.max():.5g}{unit}",
    }
    if stack.modality:
        facts["modality"] = stack.modality.upper()
    if stack.affine is not None:
        facts["voxel"] = _voxel(stack.affine)
    return facts


def _sampled_slices(stack: Stack) -> list[np.ndarray]:
    """Return a few slices from all over a volume, or its first ones where the others are slow to reach."""
    if stack.access == "planes in order":
        return list(islice(stack, _SAMPLED_SLICES))
    return [stack[int(number)] for number in np.linspace(0, len(stack) - 1, _SAMPLED_SLICES)]


def describe_scan(scans: ScanStream) -> dict[str, Any]:
    """Return the shapes, geometry, noise level, origin and notes of a scan."""
    scan = scans.first if scans.cone is None else _middle_row(scans.cone)
    operator = scans.header.operator
    is_emission = operator.emission_attenuation() is not None
    facts: dict[str, Any] = {
        "modality": (operator.modality if is_emission else scan.modality).upper(),
        "operator": type(operator).__name__,
        "data": operator.data_shape if scans.cone else (*scans.leading_shape, *scan.data.shape),
        "image": scans.image_shape,
    }
    if operator.kspace_mask() is not None or operator.kspace_trajectory() is not None:
        facts["coils"] = len(scan.data) if scan.data.ndim == 3 else 1
    facts |= operator.describe()
    if scan.frame.affine is not None:
        facts["voxel"] = _voxel(scan.frame.affine)
    where = "middle row" if scans.cone else "first slice"
    if is_emission:
        facts["counts"] = f"{float(scan.data.sum()):.4g} in the {where}"
    facts["noise"] = (
        scan.noise or f"about {scan.operator.estimate_noise(scan.data, scan.weights):.3g} in the {where}"
    )
    for name, value in scan.origin.items():
        if name == "notes" and isinstance(value, list):
            facts |= _numbered(value)
        else:
            facts[name] = (
                ", ".join(f"{k} {v}" for k, v in value.items()) if isinstance(value, dict) else value
            )
    return facts


def _middle_row(cone: ConeScan) -> Scan:
    """Return a cone beam's middle row as a fan beam's scan, without reading the others."""
    data, weights = next(cone.read([cone.operator.data_shape[1] // 2]))
    return Scan(data, cone.operator.fan, cone.noise, weights, cone.frame, cone.origin)


def _numbered(notes: list[str]) -> dict[str, str]:
    return {f"note {number}": note for number, note in enumerate(notes, 1)}


def _voxel(affine: np.ndarray) -> str:
    return " x ".join(f"{step:.4g}" for step in np.linalg.norm(affine[:3, :3], axis=0)) + " mm"
