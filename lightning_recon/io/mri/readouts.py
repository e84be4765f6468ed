"""A scanner's raw file in the terms that all its formats share: a table of readouts, and how they are encoded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import InputError

FRAME_COUNTERS = ("repetition", "set", "phase", "echo", "other")
"""The counters that tell images of one slice apart, slowest first."""
READOUT = np.dtype(
    [
        ("address", "i8"),  # Where the format finds the samples.
        *[(name, "i4") for name in ("line", "partition", "slice", "average", "segment", *FRAME_COUNTERS)],
        *[(name, "i4") for name in ("coils", "samples", "center", "discard_before", "discard_after")],
        *[(f"is_{name}", "?") for name in ("image", "calibration", "noise", "ghost_navigator", "reversed")],
        ("tick", "i8"),  # The scanner's clock. Only differences are used.
        ("dwell", "f4"),  # Microseconds a sample, or 0 if unknown.
        ("off_center", "f4"),  # Of the field of view along the readout, in millimetres.
        ("position", "f4", 3),  # Of the slice's centre, in the patient's LPS millimetres.
        ("directions", "f4", (3, 3)),  # Unit vectors of readout, phase and slice, or zeros if unknown.
    ]
)
Sides = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Readouts:
    """Readouts in the order of acquisition, whose samples stay in the file.

    Attributes:
        table: one `READOUT` each.
        fetch: yields the complex `(coils, samples)` of each row of a table, as stored.
    """

    path: Path
    table: np.ndarray
    fetch: Callable[[np.ndarray], Iterator[np.ndarray]]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.table[column]

    def where(self, wanted: np.ndarray) -> "Readouts":
        """Return the readouts that flags or row numbers select."""
        return replace(self, table=self.table[wanted])

    def with_columns(self, **columns: np.ndarray | int) -> "Readouts":
        table = self.table.copy()
        for name, values in columns.items():
            table[name] = values
        return replace(self, table=table)

    def samples(self) -> Iterator[np.ndarray]:
        return self.fetch(self.table)

    def count(self, *columns: str) -> int:
        """Return how many different values these columns take together."""
        return len(np.unique(np.stack([self.table[name] for name in columns], axis=1), axis=0))


@dataclass(frozen=True)
class Encoding:
    """What a header says of k-space. Triples are (readout, phase, partition); `None` is for what it leaves open.

    Attributes:
        matrix: the size of the full grid. Without it the header is a placeholder, and the readouts decide.
        center: the line and the partition counter at the centre of k-space.
        highest: the highest line and partition counter that may occur.
        field_of_view: in millimetres, with oversampling.
        shown: the field of view without oversampling.
        separate_calibration: whether calibration lines are a scan of their own, with another contrast.
        is_epi: whether the scan is known to be echo-planar.
        ramp: if samples were taken on the readout gradient's ramps, each one's place on the even grid.
        is_mirrored: whether the image runs against the stated directions along each encoded axis. Siemens' does,
            as its k-space has the opposite sign to the inverse Fourier transform's.
    """

    matrix: tuple[int, int, int] | None = None
    center: tuple[int | None, int | None] = (None, None)
    highest: tuple[int | None, int | None] = (None, None)
    field_of_view: Sides | None = None
    shown: Sides | None = None
    separate_calibration: bool = False
    is_epi: bool = False
    ramp: tuple[float, ...] | None = None
    is_mirrored: bool = False


class UnsupportedScan(InputError):
    """A sound raw file of a kind that cannot be reconstructed. `facts` describes it all the same."""

    def __init__(self, message: str, readouts: Readouts | None = None) -> None:
        super().__init__(message)
        self.facts = {} if readouts is None else readout_facts(readouts)


def unsupported(readouts: Readouts, kind: str) -> UnsupportedScan:
    """Return the refusal of a scan. `kind` completes "the file holds"."""
    return UnsupportedScan(
        f"{readouts.path} holds {kind}, which cannot be reconstructed from a raw file; export Cartesian k-space "
        "as an array with the sequence's own tools",
        readouts,
    )


def contradiction(path: Path, detail: str) -> InputError:
    """Return the refusal of a file whose header and readouts disagree."""
    return InputError(f"{path} contradicts itself: {detail}; export it again")


def cut_off(path: Path, detail: str) -> InputError:
    """Return the refusal of a file that ends early."""
    return InputError(f"{path} is cut off: {detail}; check that the scan finished and the copy is complete")


def readout_facts(readouts: Readouts) -> dict[str, Any]:
    """Return counts for `info`. No text of a header is among them, as it may name the patient."""
    image = readouts.where(readouts["is_image"])
    facts: dict[str, Any] = {"readouts": len(readouts)}
    if len(image):
        facts["image readouts"] = f"{len(image)} of {image['samples'].max()} samples"
        facts["coils"] = int(image["coils"].max())
        for name in ("line", "partition", "slice", "average", "echo", "phase", "set", "repetition"):
            if (count := image.count(name)) > 1:
                facts["echoes" if name == "echo" else f"{name}s"] = count
    for name in ("calibration", "noise", "ghost_navigator", "reversed"):
        if count := int(readouts[f"is_{name}"].sum()):
            facts[f"{name.replace('_', ' ')} readouts"] = count
    return facts


@dataclass(frozen=True)
class FlagBits:
    """The bits of a format's flags that say what a readout is for, counting from 0."""

    noise: int
    calibration: int
    calibration_and_image: int
    reversed: int
    ghost_navigator: int
    no_image: tuple[int, ...]


def complete_table(table: np.ndarray, flags: np.ndarray, bits: FlagBits) -> None:
    """Set the `is_` columns of a new table, centre echoes whose centre was left at 0, and zero what is not finite."""
    for name in ("dwell", "off_center", "position", "directions"):
        table[name][~np.isfinite(table[name])] = 0
    is_line = ~has_flag(flags, bits.noise, bits.ghost_navigator, *bits.no_image)
    is_both = has_flag(flags, bits.calibration_and_image)
    table["is_noise"], table["is_reversed"] = has_flag(flags, bits.noise), has_flag(flags, bits.reversed)
    table["is_ghost_navigator"] = has_flag(flags, bits.ghost_navigator)
    table["is_calibration"] = is_line & (has_flag(flags, bits.calibration) | is_both)
    table["is_image"] = is_line & (~has_flag(flags, bits.calibration) | is_both)
    table["center"] = np.where(table["center"] == 0, table["samples"] // 2, table["center"])


def has_flag(flags: np.ndarray, *bits: int) -> np.ndarray:
    """Return where 64-bit flags have any of these bits set, counting from 0."""
    return flags & np.uint64(sum(1 << bit for bit in bits)) != 0


def commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
