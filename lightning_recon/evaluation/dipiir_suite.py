"""The DIPIIR paper's tables: I on limited-angle CT, and II on accelerated MRI."""

import re
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.evaluation.suite import HU_SPAN, Results, Suite, Trial, markdown, mri_cell, timed
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.metrics import score
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.library import Library

_RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "pp": ("completion", {"complete": False, "postprocess": True}),
    "completion-pp": ("completion", {"postprocess": True}),
    "dipiir-no-data-agent": ("dipiir", {"data_weight": 0}),
    "dipiir-explicit-paper": ("dipiir-explicit", {"preset": "paper"}),
    "dipiir-paper": ("dipiir", {"preset": "paper"}),
}
_ROWS = (
    "pp",
    "completion",
    "completion-pp",
    "pnp-mbir",
    "dice",
    "dipiir-explicit",
    "dipiir",
    "dipiir-no-data-agent",
    "dipiir-explicit-paper",
    "dipiir-paper",
    "tv",
    "auto",
)
_SIDE = 256


class DipiirSuite(Suite):
    title: ClassVar[str]
    peak: ClassVar[float | None] = None
    first_column: ClassVar[tuple[str, str, float, str]]
    """Its heading, score, factor and format."""

    def trials(self, scan: Scan, truth: Tensor, methods: list[str], library: Library) -> Iterator[Trial]:
        for name in methods:
            method = make_method(*_RECIPES.get(name, (name, {})))
            image, seconds = timed(lambda: run(method, scan, library, check=False).estimate)  # noqa: B023
            yield Trial(name, score(image, truth.numpy(), self.peak) | {"seconds": seconds}, image)

    def tables(self, results: Results) -> str:
        columns = [
            self.first_column,
            ("PSNR (dB)", "psnr", 1, ".2f"),
            ("SSIM", "ssim", 1, ".3f"),
            ("Time (s)", "seconds", 1, ".2f"),
        ]
        rows = [
            [
                cell,
                name,
                *(
                    format(factor * np.mean([one[key] for one in slices]), form)
                    for _, key, factor, form in columns
                ),
            ]
            for (cell, name), slices in results.items()
        ]
        return markdown(self.title, ["Cell", "Method", *(column[0] for column in columns)], rows)


class DipiirCtSuite(DipiirSuite):
    cells, methods = ("90x50",), ("fbp", *_ROWS)
    title, peak, first_column = "Table I: limited-angle CT", 1.0, ("RMSE (HU)", "rmse", HU_SPAN, ".0f")

    def prepare(self, image: Tensor) -> Tensor:
        return F.avg_pool2d(image[None], max(1, max(image.shape) // _SIDE))[0]

    def protocol(self, cell: str) -> CtProtocol:
        if not (match := re.fullmatch(r"(\d+)x(\d+)", cell)):
            raise InputError(f"the cell {cell!r} is not DEGREESxSNR; give one such as 90x50")
        return CtProtocol(int(match[1]), arc=int(match[1]), snr=int(match[2]))


class DipiirMriSuite(DipiirSuite):
    cells, methods = ("4x",), ("zero-filled", *_ROWS)
    title, first_column = "Table II: accelerated MRI", ("NMSE", "nmse", 1, ".2e")

    def protocol(self, cell: str) -> MriProtocol:
        return mri_cell(cell, "uniform")
