"""A scanner's geometry file: lines of `key=value` under `[section]` headings."""

import re
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.io.ct.angle_table import finite_number
from lightning_recon.io.extensions import extension
from lightning_recon.io.text import read_text

_SQUARE_TOLERANCE = 0.01
"""Pixels whose sides differ by less than this share count as square."""


def files_of_kind(path: Path, ending: str) -> list[Path]:
    """Return the files with this extension that lie directly in a folder, the shortest name first; or the file."""
    files = path.glob("[!.]*") if path.is_dir() else [path]
    found = [file for file in files if extension(file) == ending and file.is_file()]
    return sorted(found, key=lambda file: (len(file.name), file.name))


class GeometryFile:
    """The values of one file. Keys match in any case and spacing, as makers change both between versions.

    A key is looked for in all sections, or in one if it is written `Section/Key`.
    """

    def __init__(self, path: Path) -> None:
        self.path, section = path, ""
        self._values: dict[str, list[str]] = {}
        for line in map(str.strip, read_text(path, "a geometry file").splitlines()):
            key, equals, value = line.partition("=")
            if heading := re.match(r"\[(.*)\]", line):
                section = heading[1]
            elif equals:
                self._values.setdefault(_normalised(f"{section}/{key}"), []).append(value.strip())
                self._values.setdefault(_normalised(key), self._values[_normalised(f"{section}/{key}")])

    def text(self, key: str) -> str:
        """Return a key's value, or "" if there is none."""
        values = self._values.get(_normalised(key), [""])
        if len(set(values)) > 1:
            raise InputError(
                f"{self.path} gives {_without_section(key)} twice, with different values; remove one"
            )
        return values[0].strip('"')

    def number(self, key: str, default: float | None = None) -> float:
        """Return a key's number. Without a `default`, the key must be there."""
        if not (text := self.text(key)):
            if default is None:
                raise InputError(
                    f"{self.path} has no {_without_section(key)}; check that the file is complete"
                )
            return default
        if (value := finite_number(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))) is None:
            raise InputError(
                f"{self.path}: {_without_section(key)} is {text[:30]!r}, which is no number; correct it"
            )
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise InputError(
                f"{self.path}: {_without_section(key)} is {value:g}; correct it to a number above 0"
            )
        return value

    def count(self, key: str) -> int | None:
        """Return a whole number above 0, or `None` if the key is absent."""
        if not self.text(key):
            return None
        if (value := self.positive(key)) % 1:
            raise InputError(
                f"{self.path}: {_without_section(key)} is {value:g}; correct it to a whole number"
            )
        return int(value)

    def distances(self, to_axis: str, to_detector: str) -> tuple[float, float]:
        """Return the distances from the axis to the source and to the detector.

        The two keys give the distances from the source to the axis and to the detector.
        """
        source, whole = self.positive(to_axis), self.positive(to_detector)
        if whole < source:
            raise InputError(
                f"{self.path}: {to_detector} is {whole:g} and {to_axis} {source:g}, which puts the detector "
                "before the sample; correct them"
            )
        return source, whole - source

    def square_side(self, across: str, down: str) -> float:
        """Return the side of a pixel whose width and height these keys give."""
        width = self.positive(across)
        if abs(self.number(down, width) / width - 1) > _SQUARE_TOLERANCE:
            raise InputError(
                f"{self.path}: {across} and {down} differ; resample the pictures to square pixels, and correct both"
            )
        return width


def _normalised(key: str) -> str:
    return re.sub(r"\s", "", key).lower()


def _without_section(key: str) -> str:
    return key.rpartition("/")[2]
