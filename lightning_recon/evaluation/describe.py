"""What a file holds, as named facts."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import SeveralSeries
from lightning_recon.io.extensions import extension
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.mri.fastmri import target_name
from lightning_recon.io.raw_formats import FASTMRI, find_raw_format
from lightning_recon.io.stack import Stack
from lightning_recon.io.stored.result_file import read_record
from lightning_recon.io.stored.versions import RESULT, SCAN, stored_format
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.loading import open_scans
from lightning_recon.pretrained.weights import Weights


def describe(path: Path, key: str | None = None, series: str | None = None) -> dict[str, Any]:
    """Return what `info` prints for measurements, images, a result or trained weights."""
    if extension(path) in (".ckpt", ".safetensors"):
        weights = Weights.read(path)
        return {
            "kind": "trained network",
            **weights.header,
            "values": sum(t.numel() for t in weights.tensors.values()),
        }
    stored = stored_format(path)
    if stored == SCAN:
        return {"kind": SCAN, **describe_scan(open_scans(path))}
    if raw_format := find_raw_format(path):
        facts = {"kind": raw_format.name, **describe_scan(open_scans(path))}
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
    ends = np.array([np.percentile(np.abs(one) if is_complex else one, (0, 100)) for one in stack])
    unit = " in magnitude (complex)" if is_complex else " HU" if stack.hounsfield else ""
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


def describe_scan(scans: ScanStream) -> dict[str, Any]:
    """Return the shapes, geometry, noise level, origin and notes of a scan."""
    scan = scans.first
    operator = scan.operator
    facts: dict[str, Any] = {
        "modality": scan.modality.upper(),
        "operator": type(operator).__name__,
        "data": (*scans.leading_shape, *scan.data.shape),
        "image": scans.image_shape,
    }
    if operator.kspace_mask() is not None:
        facts["coils"] = len(scan.data) if scan.data.ndim == 3 else 1
    facts |= operator.describe()
    if scan.frame.affine is not None:
        facts["voxel"] = _voxel(scan.frame.affine)
    facts["noise"] = (
        scan.noise or f"about {operator.estimate_noise(scan.data, scan.weights):.3g} in the first slice"
    )
    for name, value in scan.origin.items():
        if name == "notes" and isinstance(value, list):
            facts |= _numbered(value)
        else:
            facts[name] = (
                ", ".join(f"{k} {v}" for k, v in value.items()) if isinstance(value, dict) else value
            )
    return facts


def _numbered(notes: list[str]) -> dict[str, str]:
    return {f"note {number}": note for number, note in enumerate(notes, 1)}


def _voxel(affine: np.ndarray) -> str:
    return " x ".join(f"{step:.4g}" for step in np.linalg.norm(affine[:3, :3], axis=0)) + " mm"
