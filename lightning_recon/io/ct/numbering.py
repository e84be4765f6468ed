"""Series of numbered files, and the gaps in them."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_MOST_GAPS = 0.1
"""If more than this share of the steps between numbers are unusual, the numbers do not count the views."""


def numbered_series(files: list[Path]) -> dict[tuple[str, str], dict[int, Path]]:
    """Return the files by number, in rising order, for each pair of texts around the last number in a name."""
    series: dict[tuple[str, str], dict[int, Path]] = defaultdict(dict)
    for file in files:
        if match := _NUMBERED.fullmatch(file.stem):
            series[match[1], match[3]][int(match[2])] = file
    return {name: dict(sorted(members.items())) for name, members in series.items()}


def first_missing(files: list[Path]) -> str | None:
    """Return the name of the first file that an evenly numbered series lacks, if it lacks any."""
    series = numbered_series(files)
    if len(series) != 1 or len(members := next(iter(series.values()))) != len(files) or len(files) < 3:
        return None
    numbers = list(members)
    steps = [after - before for before, after in pairwise(numbers)]
    usual = min(steps)
    gaps = np.flatnonzero([step != usual for step in steps])
    if not 0 < len(gaps) <= max(1, _MOST_GAPS * len(steps)) or any(step % usual for step in steps):
        return None
    return renumbered(members[numbers[gaps[0]]], numbers[gaps[0]] + usual)


def renumbered(file: Path, number: int) -> str:
    """Return the name that a numbered file would have with another number."""
    match = _NUMBERED.fullmatch(file.stem)
    assert match is not None
    return f"{match[1]}{number:0{len(match[2])}}{match[3]}{file.suffix}"
