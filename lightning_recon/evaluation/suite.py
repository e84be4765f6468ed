"""What a benchmark suite is."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.simulation import MriProtocol, ScanProtocol
from lightning_recon.pretrained.library import Library

HU_SPAN = 2048
"""The CT suites take 0 to 1 as -1024 to 1024 HU."""


@dataclass(frozen=True)
class Trial:
    """One method on one slice: its scores, and its image if it makes one."""

    method: str
    scores: dict[str, float]
    image: np.ndarray | None = None


Results = dict[tuple[str, str], list[dict[str, float]]]
"""Each slice's scores, by (cell, method)."""


class Suite(ABC):
    """A paper's experiment: methods, crossed with cells that each stand for one protocol."""

    cells: ClassVar[tuple[str, ...]]
    methods: ClassVar[tuple[str, ...]]

    def prepare(self, image: Tensor) -> Tensor:
        """The true image, as the paper sizes it."""
        return image

    @abstractmethod
    def protocol(self, cell: str) -> ScanProtocol: ...

    @abstractmethod
    def trials(self, scan: Scan, truth: Tensor, methods: list[str], library: Library) -> Iterator[Trial]: ...

    @abstractmethod
    def tables(self, results: Results) -> str:
        """Return the paper's tables of these results, as Markdown."""


def mri_cell(cell: str, mask: str) -> MriProtocol:
    """Return the protocol of a cell such as `4x40` (acceleration and SNR in dB), with this kind of mask."""
    if not (match := re.fullmatch(r"(\d+)x(\d+)?", cell)):
        raise InputError(
            f"the cell {cell!r} is not ACCELERATIONxSNR; give one such as 4x40, or 4x for no noise"
        )
    return MriProtocol(int(match[1]), mask, snr=int(match[2]) if match[2] else None)


def timed(function: Callable[[], Tensor]) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    return function().numpy(force=True), time.perf_counter() - started


def markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"
