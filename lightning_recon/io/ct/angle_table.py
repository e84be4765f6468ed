"""Finding the angles in text: one a line, all in one row, or one column of a table."""

import math
import re
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError

Line = tuple[int, str]
"""A line's number in the file, and its text."""

_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")
_MISSING_VALUE = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
"""What programs and spreadsheets write in place of a number."""
_TRUE_LETTER = re.compile(r"[^\W\d_OolIeE]")
"""A letter that is neither an exponent's nor easily typed for a digit."""
_ANGLE_TITLE = re.compile(r"ang|theta|tilt|deg|rot|omega|phi|θ", re.IGNORECASE)
_INDEX_TITLE = re.compile(r"(index|idx|n|no|nr|number|frame)\s*([,;\t].*)?", re.IGNORECASE)
_UNNAMED_COLUMN = re.compile(r"[,;\t]0")
"""The header that pandas gives an index and one column with no name."""


def finite_number(word: str) -> float | None:
    """Return the number that a word spells, or `None`."""
    try:
        value = float(word)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in word else None


def angles_in_text(path: Path, text: str) -> np.ndarray:
    """Return the angles in a file's text, in the file's unit. Lines of words before them are a header."""
    lines, header = _lines(text), ""
    while lines and _is_header(lines[0][1]):
        header = lines.pop(0)[1]
    if not lines:
        raise InputError(f"{path} holds no numbers; give one angle a line, in degrees")
    separator = _separator(path, lines, header)
    rows = [re.split(separator, line) for _, line in lines]
    if len(rows) == 1:
        return np.array([_angle(path, lines[0][0], word) for word in rows[0]])
    usual_width = int(np.median([len(row) for row in rows]))
    for (number, line), row in zip(lines, rows, strict=True):
        if usual_width > 1 and not _STARTS_AS_NUMBER.match(line):  # Such as a spreadsheet's total.
            raise InputError(
                f"{path}, line {number}: {line[:30]!r} starts with no number; give one angle a line"
            )
        if len(row) != usual_width:
            raise InputError(
                f"{path}, line {number}: {line[:30]!r} has {len(row)} columns, and other lines {usual_width}; give "
                "one angle a line"
            )
    if usual_width == 1 and _INDEX_TITLE.fullmatch(header):
        raise InputError(f"{path} has values only in its index column; give one angle a line")
    titles = re.split(separator, re.sub(r"\s+(?=[(\[])", "", header))
    column = _titled_column(titles, usual_width)
    columns = range(usual_width) if column is None else [column]
    table = [
        [_angle(path, number, row[one]) for one in columns]
        for (number, _), row in zip(lines, rows, strict=True)
    ]
    return beside_index(path, np.array(table))


def beside_index(path: Path, table: np.ndarray) -> np.ndarray:
    """Return the column of angles in a `(views, columns)` table: the one that is not a row index.

    If all step by one, the last is taken where the first starts at 0 or 1, and else the first.
    """
    others = [column for column in table.T if not _is_index(column)]
    if len(others) > 1:
        raise InputError(
            f"{path} has {len(others)} columns that could be the angles; title one 'angle', or give one angle a line"
        )
    if others:
        return others[0]
    return table[:, -1] if table[0, 0] in (0, 1) else table[:, 0]


def _is_index(column: np.ndarray) -> bool:
    return bool(column[0] >= 0 and column[0] % 1 == 0 and (np.diff(column) == 1).all())


def _lines(text: str) -> list[Line]:
    """Return the lines that hold something, without comments, quotes and degree signs."""
    lines = []
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").splitlines(), 1):
        if number == 1 and _UNNAMED_COLUMN.fullmatch(line):
            continue
        if not _MISSING_VALUE.fullmatch(line.strip()):
            line = line.partition("#")[0]
        # A degree sign in an old code page is decoded as the replacement character.
        line = re.sub(r"[\"'°]|(?<=\d) ?\ufffd(?![\d.])", "", line)
        if line := re.sub(r"^[\s;]+|^(,\s*)+(?!\d+$)|[\s,;]+$", "", line):
            lines.append((number, line))
    return lines


def _is_header(line: str) -> bool:
    """Return whether a line is words. A damaged number is not, so it is refused rather than skipped."""
    if _STARTS_AS_NUMBER.match(line) or _MISSING_VALUE.fullmatch(line):
        return False
    is_rule = re.fullmatch(r"[-=_*\s]{3,}", line) is not None
    return is_rule or len(_TRUE_LETTER.findall(line)) >= (2 if re.search(r"\d", line) else 1)


def _separator(path: Path, lines: list[Line], header: str) -> str:
    """Return the pattern between a line's numbers. A comma that separates nothing is a decimal mark."""
    text, comma = "\n".join(line for _, line in lines), r"\s*,\s*"
    if ";" in text:
        return r"\s*;\s*" if len(lines) > 1 else r"[;\s]+"
    if re.search(r",[ \t]", text):
        return comma
    if "\t" in text and "\t" in header:
        return r"\s*\t\s*"
    if "," not in text or re.search(r"[ \t]", text):
        return r":?\s+"
    if len(lines) == 1 or any(line.count(",") > 1 or ("," in line and "." in line) for _, line in lines):
        return comma
    return comma if _commas_follow_an_index(path, lines, header) else r"\s+"


def _commas_follow_an_index(path: Path, lines: list[Line], header: str) -> bool:
    """Return whether lines such as `1,5` are an index and a whole angle, and not decimal numbers."""
    pairs = [match for _, line in lines if (match := re.fullmatch(r"(\d+),(-?\d+)", line))]
    if len(pairs) < len(lines) or any(re.match(r"0\d", pair[2]) for pair in pairs):
        return False
    before, after = np.array([pair.groups() for pair in pairs], float).T
    if not _is_index(before) or np.ptp(after) == 0:
        return False
    if "," in header or after.min() < 0 or abs(np.sign(np.diff(after)).sum()) == len(after) - 1:
        return True
    if len({len(pair[2]) for pair in pairs}) == 1:
        return False
    raise InputError(
        f"{path}, line {lines[-1][0]}: {lines[-1][1]!r} may be one number or two; use decimal points, or title "
        "the columns"
    )


def _titled_column(titles: list[str], width: int) -> int | None:
    """Return the only column whose title names an angle."""
    titled = [number for number, title in enumerate(titles) if _ANGLE_TITLE.search(title)]
    return titled[0] if len(titled) == 1 and len(titles) == width else None


def _angle(path: Path, line_number: int, word: str) -> float:
    if (angle := finite_number(word.replace(",", "."))) is None:
        raise InputError(
            f"{path}, line {line_number}: {word[:30]!r} is not one number; give one angle a line"
        )
    return angle
