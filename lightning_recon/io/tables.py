"""CSV tables that are valid UTF-8 and safe to open in a spreadsheet, whatever the names in them."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning_recon.io.atomic import atomic

_FORMULA = re.compile(r"['\s]*[=+\-@\t\r]")
"""The start of text that a spreadsheet would evaluate. Apostrophes count, so that adding one can be undone."""
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")
"""How Python prints a byte of a file name that is not UTF-8."""


def encode_rows(columns: Sequence[str], rows: Iterable[Mapping[str, Any]], header: bool = True) -> bytes:
    """Return the lines of a table. Text that looks like a formula gets an apostrophe before it."""
    table = csv.DictWriter(text := io.StringIO(), columns)
    if header:
        table.writeheader()
    table.writerows({column: _as_text(value) for column, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table, whole or not at all."""
    with atomic(path) as draft:
        draft.write_bytes(encode_rows(columns, rows))


def read_table(path: Path) -> list[list[str]]:
    """Return each line's cells, the header's too, with the text that was given to `write_table`."""
    with path.open(newline="", encoding="utf-8") as file:
        return [[_as_given(cell) for cell in line] for line in csv.reader(file)]


def _as_text(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def _as_given(cell: str) -> str:
    cell = cell.removeprefix("'") if _FORMULA.match(cell) else cell
    return _ESCAPED_BYTE.sub(lambda found: chr(int(found[1], 16)), cell)
