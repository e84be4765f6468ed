"""fit.csv: the verdict on each file in an output folder, kept up to date across reruns."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lightning_recon.errors import reading
from lightning_recon.io.tables import encode_rows, read_table, write_table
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
    with reading(path, "a table of fits"):
        rows = [
            dict(zip(_COLUMNS, row, strict=True)) for row in read_table(path) if len(row) == len(_COLUMNS)
        ]
    return {row["file"]: row for row in rows if list(row.values()) != _COLUMNS}


def append_row(path: Path, row: Row) -> None:
    """Add a row at once, so that a run that is killed keeps it. One write keeps the ranks' rows apart."""
    lines = encode_rows(_COLUMNS, [row], header=not path.exists())
    with path.open("ab", buffering=0) as file:
        file.write(lines)


def write_rows(path: Path, rows: dict[str, Row]) -> None:
    """Replace the table by these rows, in order, leaving out files that are gone."""
    write_table(path, _COLUMNS, (rows[name] for name in sorted(rows) if (path.parent / name).exists()))
