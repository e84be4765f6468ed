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
from lightning_recon.evaluation.describe import describe_scan, summarise_settings
from lightning_recon.io.atomic import atomic
from lightning_recon.io.output import Output
from lightning_recon.io.scoring import Scorer
from lightning_recon.io.stack import Stack
from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.base import Solution
from lightning_recon.methods.fit.residual import Residual
from lightning_recon.methods.run import Run
from lightning_recon.metrics import FORMATS
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream

_MOST_SLICES, _LONGEST_SIDE = 24, 640
"""What keeps the page of a large volume at a few tens of megabytes."""
_LEVELS = 4095
_MOST_POINTS = 300
_NOT_PLOTTED = ("log_likelihood", "expected_counts")
"""The curves' scale is logarithmic. The deviance shows the first, and the second is constant but for rounding."""


class Report:
    """Watches a run's slices go by, and keeps pictures of a few."""

    def __init__(self, scans: ScanStream, reference: Stack | None) -> None:
        self.scans, self.scorer = scans, None if reference is None else Scorer(reference, scans.image_shape)
        self._shown = set(np.linspace(0, len(scans) - 1, _MOST_SLICES).round().astype(int).tolist())
        self._slices: list[dict[str, Any]] = []
        self.count = len(scans)

    def output(self, job: Run) -> Output:
        """Return the run's output, whose reading fills the report."""
        return job.output(self.watch)

    def watch(self, index: int, scan: Scan, solution: Solution) -> None:
        pictures = {"direct": scan.frame.show(direct_image(scan)), "result": scan.frame.show(solution.image)}
        pictures |= self._scored(pictures["result"])
        if index not in self._shown:
            return
        if solution.uncertainty is not None:
            pictures["uncertainty"] = scan.frame.show_difference(solution.uncertainty)
        left = Residual(scan, solution)
        data, residual = (one.norm(dim=0) if one.ndim == 3 else one for one in (scan.data, left.values))
        if scan.data.is_complex():
            data = (data.abs() / (float(data.abs().max()) or 1) + 1e-4).log10()
        pictures |= {"data": data, "residual": residual}
        self._slices.append(
            {
                "index": index,
                "pictures": {name: packed(picture) for name, picture in pictures.items()},
                "details": describe_residual(left, "slice"),
                "history": thinned_history(solution),
            }
        )

    def _scored(self, result: Tensor) -> dict[str, Tensor]:
        """Score the next slice if there is a reference, and return that and the error."""
        if self.scorer is None:
            return {}
        image, truth = (_real(from_numpy(one)) for one in self.scorer.add(result.numpy(force=True)))
        return {"reference": truth, "error": image - truth}

    def _shown_slices(self) -> list[dict[str, Any]]:
        return self._slices

    def write(self, path: Path, title: str, record: dict[str, Any]) -> None:
        folder, first = files(__package__) / "page", self.scans.header
        source, style, script = (
            (folder / f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
        )
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
        scores = {} if self.scorer is None else self.scorer.scores()
        page = template.render(
            title=title,
            version=__version__,
            method=record["method"],
            is_ct=first.operator.modality in ("ct", "pet", "spect"),
            fit=Fit(**record["fit"]),
            slice_count=self.count,
            facts=describe_scan(self.scans),
            settings=summarise_settings(record["settings"]),
            scores={name.upper(): FORMATS[name].format(value) for name, value in scores.items()},
            data={
                "slices": self._shown_slices(),
                "count": self.count,
                "hounsfield": first.frame.water is not None,
            },
            style=style,
            script=script,
        )
        with atomic(path) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")


def thinned_history(solution: Solution) -> dict[str, list[float]]:
    series = [(name, values) for name, values in solution.history.items() if name not in _NOT_PLOTTED]
    return {name: values[:: math.ceil(len(values) / _MOST_POINTS)] for name, values in series if values}


def describe_residual(residual: Residual, part: str) -> list[str]:
    """Return the sentences that stand under the verdict, on one `part`: a slice or the volume."""
    if not residual.signal:
        return [f"This {part} holds no signal."]
    estimates = residual.solution.estimates
    details = [f"In this {part} the residual is {residual.share:.1%} of the signal."]
    if residual.noise_share:
        details.append(f"The noise is {residual.noise_share:.1%} of the signal.")
    if estimates.get("picked"):
        details.append(f"auto picked {estimates['picked']}: {estimates['reason']}.")
    for name in ("cascade", "denoiser"):
        if estimates.get(f"held_out_{name}") is not None and estimates.get("noise"):
            network, tv = (estimates[f"held_out_{one}"] / estimates["noise"] for one in (name, "tv"))
            details.append(
                f"On held-out data the network's error is {network:.2f} times the noise, and TV's {tv:.2f}."
            )
    return details


def _real(image: Tensor) -> Tensor:
    return image.abs() if image.is_complex() else image


def packed(image: Tensor) -> dict[str, Any]:
    """12-bit levels as deflated differences, so that the page can set any window."""
    steps = [math.ceil(side / _LONGEST_SIDE) for side in image.shape]
    values = F.avg_pool2d(_real(image)[None], steps, ceil_mode=True)[0].numpy(force=True).astype(np.float64)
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
