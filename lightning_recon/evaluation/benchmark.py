"""Running a suite over a stack of images, and writing its tables and figures."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.folders import find_volumes, require_readable
from lightning_recon.errors import InputError, require_choice
from lightning_recon.evaluation.coil_suite import CoilSuite
from lightning_recon.evaluation.dipiir_suite import DipiirCtSuite, DipiirMriSuite
from lightning_recon.evaluation.figures import draw_grid
from lightning_recon.evaluation.ledger import Ledger
from lightning_recon.evaluation.mri_suite import MriSuite
from lightning_recon.evaluation.suite import HU_SPAN, Suite
from lightning_recon.io.atomic import atomic
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.stack import Stack
from lightning_recon.methods.run import Progress
from lightning_recon.physics.scan import Frame
from lightning_recon.pretrained.library import Library

SUITES: dict[str, Suite] = {
    "coil": CoilSuite(),
    "mri": MriSuite(),
    "dipiir-ct": DipiirCtSuite(),
    "dipiir-mri": DipiirMriSuite(),
}
_PICTURED = 3
"""The slices that each figure shows."""


@dataclass(frozen=True)
class Request:
    """The arguments of the `benchmark` command. Empty `methods` or `cells` stand for all of the suite's."""

    suite: str
    data: Path
    key: str | None
    folder: Path
    methods: list[str]
    cells: list[str]
    slices: int | None
    weights: Path | None
    restart: bool
    network: str | None = None


def run_benchmark(request: Request, progress: Progress) -> str:
    """Do the trials that the folder does not hold yet. Returns the tables."""
    require_choice("suite", request.suite, SUITES)
    suite, library = SUITES[request.suite], Library(request.weights, request.network, optional=True)
    methods, cells = request.methods or list(suite.methods), request.cells or list(suite.cells)
    for name in methods:
        require_choice("method", name, suite.methods)
    protocols = {cell: suite.protocol(cell) for cell in cells}
    images = [suite.prepare(image) for image in _slices(request.data, request.key)]
    identity = {
        "suite": request.suite,
        "images": zlib.crc32(np.array([zlib.crc32(image.numpy().tobytes()) for image in images]).tobytes()),
        "weights": library.fingerprint(),
    }
    if request.network:  # It picks among the runs in a folder of weights.
        identity["network"] = request.network
    ledger, images = Ledger(request.folder, identity, request.restart), images[: request.slices]
    pictured = _pictured(len(images))

    work = [(cell, index) for cell in cells for index in range(len(images))]
    for done, (cell, index) in enumerate(work):
        progress(done, len(work))
        if missing := [name for name in methods if (cell, name, index) not in ledger.rows]:
            scan = protocols[cell].measure(images[index], Frame(), seed=index)
            for trial in suite.trials(scan, images[index], missing, library):
                ledger.add(cell, index, trial, keep_image=index in pictured)

    results = {
        (c, m): [ledger.rows[c, m, index] for index in range(len(images))] for c in cells for m in methods
    }
    text = f"# Benchmark `{request.suite}` on {len(images)} slices\n\n{suite.tables(results)}"
    with atomic(request.folder / "tables.md") as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
    for cell in cells:
        _draw(ledger, cell, methods, {index: images[index].abs().numpy() for index in pictured})
    return text


def _slices(path: Path, key: str | None) -> list[Tensor]:
    """Every slice that is not empty."""
    stacks = (
        [open_images(path, key)]
        if path.is_file()
        else [volume.images for volume in require_readable(find_volumes(path))]
    )
    images = [_slice(s, n) for s in stacks if s is not None for n in range(len(s))]
    if not (images := [image for image in images if image.any()]):
        raise InputError(f"{path} holds no images to simulate from; give true images, not measurements")
    return images


def _slice(stack: Stack, index: int) -> Tensor:
    image = torch.from_numpy(stack[index])
    return (image / HU_SPAN + 0.5).clamp(0, 1) if stack.hounsfield else image


def _pictured(count: int) -> list[int]:
    return sorted({(2 * part + 1) * count // (2 * _PICTURED) for part in range(_PICTURED)})


def _draw(ledger: Ledger, cell: str, methods: list[str], truths: dict[int, np.ndarray]) -> None:
    rows = []
    for index, truth in truths.items():
        images = {name: image for name in methods if (image := ledger.image(cell, name, index)) is not None}
        panels = {
            f"{name}: {ledger.rows[cell, name, index]['snr']:.2f} dB": image for name, image in images.items()
        }
        rows.append({"reference": truth} | panels)
    if max(map(len, rows)) > 1:
        windows = [(0.0, float(np.percentile(truth, 99.9))) for truth in truths.values()]
        draw_grid(ledger.folder / f"{cell}.png", f"{ledger.identity['suite']}, {cell}", rows, windows)
