"""The MRI paper's table 1: M1 to M4 on random lines with noise."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from lightning_recon.evaluation.suite import Results, Suite, Trial, markdown, mri_cell, timed
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.metrics import score
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.simulation import MriProtocol
from lightning_recon.pretrained.library import Library

_LABELS = {"zero-filled": "", "wavelet": "M1: ", "unet": "M2: ", "pnp-admm": "M3: ", "auto": "M4: "}
_COLUMNS = {"snr": ("SNR (dB)", 2), "ssim": ("SSIM", 3), "psnr": ("PSNR (dB)", 2), "seconds": ("Time (s)", 2)}


class MriSuite(Suite):
    cells = ("4x40",)
    methods = tuple(_LABELS)

    def protocol(self, cell: str) -> MriProtocol:
        return mri_cell(cell, "lines")

    def trials(self, scan: Scan, truth: Tensor, methods: list[str], library: Library) -> Iterator[Trial]:
        for name in methods:
            image, seconds = timed(lambda: run(make_method(name), scan, library, check=False).estimate)  # noqa: B023
            yield Trial(name, score(image, truth.numpy()) | {"seconds": seconds}, image)

    def tables(self, results: Results) -> str:
        rows = []
        for (cell, name), slices in results.items():
            series = [([one[key] for one in slices], digits) for key, (_, digits) in _COLUMNS.items()]
            rows.append(
                [cell, _LABELS[name] + name, *(f"{np.mean(v):.{d}f} ± {np.std(v):.{d}f}" for v, d in series)]
            )
        header = ["Cell", "Method", *(title for title, _ in _COLUMNS.values())]
        return markdown("Table 1: mean ± standard deviation over slices", header, rows)
