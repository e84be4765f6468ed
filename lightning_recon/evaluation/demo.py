"""The demo: undersample a real slice, reconstruct it, and draw the results side by side."""

from pathlib import Path

import numpy as np
import torch

from lightning_recon.datamodules.samples import real_samples
from lightning_recon.evaluation.figures import draw_grid
from lightning_recon.evaluation.report import Report
from lightning_recon.io.scoring import score_against
from lightning_recon.methods.run import Progress, Run
from lightning_recon.methods.table import make_method
from lightning_recon.physics.simulation import CtProtocol, MriProtocol, ScanProtocol
from lightning_recon.preparation.simulation import simulate
from lightning_recon.pretrained.library import Library

DEMOS: dict[str, tuple[str, ScanProtocol, tuple[str, ...], str]] = {
    "ct": ("ct-head", CtProtocol(60, snr=40), ("fbp", "tv", "auto"), "CT from 60 views at 40 dB"),
    "mri": ("mr-brain", MriProtocol(4, snr=40), ("zero-filled", "wavelet", "auto"), "MRI at 4x and 40 dB"),
}
_HU_WINDOW = (-400.0, 800.0)


def draw_demo(modality: str, path: Path, progress: Progress) -> dict[str, float]:
    """Write the picture, and the last method's report beside it. Returns each method's SNR."""
    sample, protocol, methods, title = DEMOS[modality]
    stack = real_samples(modality)[sample]
    scans, panels, scores = simulate(stack, protocol, seed=0), {}, {}
    report = Report(scans, stack)
    for done, method in enumerate(methods):
        progress(done, len(methods))
        job = Run(make_method(method), scans, Library(), torch.device("cpu"))
        ((image, _),) = job.output(report.watch if method == methods[-1] else None).pages
        scores[method] = score_against(image, stack)["snr"]
        panels[f"{method}: {scores[method]:.1f} dB"] = image
    truth = stack.read()
    window = _HU_WINDOW if stack.hounsfield else (0.0, float(np.percentile(truth, 99.9)))
    draw_grid(path, title, [panels | {"reference": truth}], [window])
    report.write(path.with_suffix(".html"), title, job.record())
    return scores
