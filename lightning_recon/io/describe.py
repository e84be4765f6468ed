"""What a file holds, as named facts."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.io import hdf5
from lightning_recon.io.fastmri import FastMriFile
from lightning_recon.io.images import HDF5, open_images
from lightning_recon.io.stack import Stack, extension
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.weights import Weights


def describe(path: Path, key: str | None = None) -> dict[str, Any]:
    if extension(path) in (".ckpt", ".safetensors"):
        weights = Weights.read(path)
        return {
            "kind": "trained network",
            **weights.header,
            "values": sum(t.numel() for t in weights.tensors.values()),
        }
    kind = hdf5.hdf5_format(path) if extension(path) in HDF5 else None
    if kind == hdf5.SCAN:
        return {"kind": kind, **describe_scan(hdf5.read_scan(path))}
    if kind == hdf5.FASTMRI:
        file = FastMriFile(path)
        sampled = file.acquired if file.own_mask is None else file.acquired & file.own_mask
        return {
            "kind": f"fastMRI, {'multi' if len(file.kspace_shape) == 4 else 'single'}-coil",
            "k-space": file.kspace_shape,
            "sampled": f"{sampled.sum()} of {len(sampled)} columns",
            "image": file.shape,
            "target": file.target or "none",
        }
    facts = _images(open_images(path, key))
    if kind == hdf5.RESULT and (record := hdf5.read_record(path)):
        facts |= {"kind": kind, "method": record["method"]}
        facts |= summarise_settings(record["settings"])
    return facts


def summarise_settings(settings: dict[str, Any]) -> dict[str, str]:
    return {name: _summary(value) for name, value in settings.items() if value is not None}


def _summary(value: Any) -> str:
    """Estimates have one value a slice."""
    known = sorted({one for one in (value if isinstance(value, list) else [value]) if one is not None})
    ends = dict.fromkeys(
        f"{one:.4g}" if isinstance(one, float) else str(one) for one in known[:1] + known[-1:]
    )
    return "; ".join(known) if known and isinstance(known[0], str) else " to ".join(ends)


def _images(stack: Stack) -> dict[str, Any]:
    values = stack.read()
    is_complex = np.iscomplexobj(values)
    values = np.abs(values) if is_complex else values
    unit = " in magnitude (complex)" if is_complex else " HU" if stack.hounsfield else ""
    facts = {
        "kind": stack.kind,
        "shape": stack.shape,
        "values": f"{values.min():.5g} to {values.max():.5g}{unit}",
    }
    if stack.modality:
        facts["modality"] = stack.modality.upper()
    if stack.affine is not None:
        facts["voxel"] = (
            " x ".join(f"{step:.4g}" for step in np.linalg.norm(stack.affine[:3, :3], axis=0)) + " mm"
        )
    return facts


def describe_scan(scan: Scan) -> dict[str, Any]:
    operator, slices = scan.operator, scan.slices()
    facts: dict[str, Any] = {
        "modality": operator.modality.upper(),
        "operator": type(operator).__name__,
        "data": tuple(scan.data.shape),
        "image": (*scan.leading_shape, *(scan.frame.crop or operator.image_shape)),
    }
    if isinstance(operator, RayTransform):
        degrees = np.rad2deg(operator.angles)
        facts["views"] = f"{len(degrees)}, from {degrees.min():.4g} to {degrees.max():.4g} degrees"
    else:
        facts["acceleration"] = f"{np.prod(operator.data_shape) / operator.sample_count:.2f}x"
    middle = slices[len(slices) // 2]
    facts["noise"] = scan.noise or f"about {operator.estimate_noise(middle.data, middle.weights):.3g}"
    for name, value in scan.origin.items():
        facts[name] = ", ".join(f"{k} {v}" for k, v in value.items()) if isinstance(value, dict) else value
    return facts
