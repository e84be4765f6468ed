"""fit.csv: the verdict on each file in an output folder, kept up to date across reruns."""

import csv
import io
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lightning_recon.errors import reading
from lightning_recon.io.atomic import atomic
from lightning_recon.physics.fit import Fit

Row = dict[str, Any]
_COLUMNS = ["volume", "file", *(field.name for field in fields(Fit))]
_UNCHECKED = {"level": "unchecked", "message": "the file was kept from a run that left no verdict."}


def fit_row(volume: str, file: str, fit: Fit | None) -> Row:
    return {"volume": volume, "file": file} | (_UNCHECKED if fit is None else asdict(fit))


def read_rows(path: Path) -> dict[str, Row]:
    """Return the last whole row on each file, by the file's name."""
    if not path.exists():
        return {}
    with reading(path, "a table of fits"), path.open(newline="", encoding="utf-8") as file:
        rows = [
            dict(zip(_COLUMNS, row, strict=True)) for row in csv.reader(file) if len(row) == len(_COLUMNS)
        ]
    return {row["file"]: row for row in rows if list(row.values()) != _COLUMNS}


def append_row(path: Path, row: Row) -> None:
    """Add a row at once, so that a run that is killed keeps it. One write keeps the ranks' rows apart."""
    table = csv.DictWriter(text := io.StringIO(), _COLUMNS)
    if not path.exists():
        table.writeheader()
    table.writerow(row)
    with path.open("ab", buffering=0) as file:
        file.write(text.getvalue().encode())


def write_rows(path: Path, rows: dict[str, Row]) -> None:
    """Replace the table by these rows, in order, leaving out files that are gone."""
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, _COLUMNS)
        table.writeheader()
        table.writerows(rows[name] for name in sorted(rows) if (path.parent / name).exists())
