"""One self-contained HTML page that shows a reconstruction and whether to trust it."""

import base64
import math
import zlib
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import torch.nn.functional as F
from torch import Tensor, from_numpy

from lightning_recon import __version__
from lightning_recon.evaluation.fit_check import check_fit
from lightning_recon.io.atomic import atomic
from lightning_recon.io.describe import describe_scan, summarise_settings
from lightning_recon.io.images import score_against
from lightning_recon.io.stack import Stack
from lightning_recon.metrics import FORMATS
from lightning_recon.physics.intensity import AIR_HU
from lightning_recon.physics.scan import Reconstruction, Scan

_MOST_SLICES, _LONGEST_SIDE = 24, 640
"""What keeps the page of a large volume at a few tens of megabytes."""
_LEVELS = 4095
_MOST_POINTS = 300


def write_report(
    path: Path, title: str, scan: Scan, result: Reconstruction, reference: Stack | None = None
) -> None:
    slices = scan.slices()
    estimates = result.estimate.reshape(-1, *scan.operator.image_shape)
    shown = np.unique(
        np.linspace(0, len(slices) - 1, min(len(slices), _MOST_SLICES)).round().astype(int)
    ).tolist()
    pages = [_slice_page(index, slices[index], estimates[index], result, reference) for index in shown]
    scores = {} if reference is None else score_against(result.image.numpy(force=True), reference)

    folder = files(__package__) / "page"
    template, style, script = (
        (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    is_ct = scan.operator.modality == "ct"
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            title=title,
            version=__version__,
            method=result.method,
            is_ct=is_ct,
            slice_count=len(slices),
            facts=describe_scan(scan),
            settings=summarise_settings(result.settings),
            scores={name.upper(): FORMATS[name].format(value) for name, value in scores.items()},
            data={"slices": pages, "count": len(slices), "hounsfield": scan.frame.water is not None},
            style=style,
            script=script,
        )
    )
    with atomic(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _slice_page(
    index: int, scan: Scan, estimate: Tensor, result: Reconstruction, reference: Stack | None
) -> dict[str, Any]:
    residual = scan.data - scan.operator(estimate)
    data = scan.data
    if data.is_complex():
        data = (data.abs() / (float(data.abs().max()) or 1) + 1e-4).log10()
    pictures = {
        "data": data,
        "residual": residual,
        "direct": scan.frame.show(scan.operator.direct(scan.data)),
        "result": scan.frame.show(estimate),
    }
    if reference is not None:
        truth = _real(from_numpy(reference[index]))
        pictures["reference"] = truth = truth.clamp(min=AIR_HU) if reference.hounsfield else truth
        pictures["error"] = _real(pictures["result"]).cpu() - truth
    own = {name: value[index] for name, value in result.settings.items() if isinstance(value, list)}
    history = {
        name: series[:: math.ceil(len(series) / _MOST_POINTS)]
        for name, series in result.history[index].items()
        if series
    }
    return {
        "index": index,
        "pictures": {name: _packed(_real(picture)) for name, picture in pictures.items()},
        "check": vars(check_fit(scan, estimate, own)),
        "history": history,
    }


def _real(image: Tensor) -> Tensor:
    return image.abs() if image.is_complex() else image


def _packed(image: Tensor) -> dict[str, Any]:
    """12-bit levels as deflated differences, so that the page can set any window."""
    steps = [math.ceil(side / _LONGEST_SIDE) for side in image.shape]
    values = F.avg_pool2d(image[None], steps, ceil_mode=True)[0].numpy(force=True).astype(np.float64)
    low, high = float(values.min()), float(values.max())
    levels = np.round((values - low) / ((high - low) or 1) * _LEVELS).astype(np.int16)
    differences = np.diff(levels.ravel(), prepend=0).astype("<i2")
    return {
        "shape": values.shape,
        "aspect": image.shape[1] / image.shape[0],
        "low": low,
        "step": (high - low) / _LEVELS,
        "window": np.percentile(values, (0.5, 99.7)).tolist(),
        "bytes": base64.b64encode(zlib.compress(differences.tobytes())).decode(),
    }
