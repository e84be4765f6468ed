"""Finding a scan's projections among the other pictures in its folder, and checking them against its geometry."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.angle_table import finite_number
from lightning_recon.io.ct.field_names import sort_by_role
from lightning_recon.io.ct.lab.geometry_file import GeometryFile
from lightning_recon.io.ct.numbering import numbered_series, renumbered
from lightning_recon.io.extensions import PNG, TIFF, extension
from lightning_recon.io.images.opening import FileSeries
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.text import read_text

_NO_PROJECTIONS = re.compile(r"(?<![a-z])(rec|recon|slices?|thumb(nail)?s?|preview)(?![a-z])", re.IGNORECASE)
_TABLE_ROW = re.compile(r"\s*(\d+)\s*[:;\s]\s*([^\s;]+)")


def one_scan(path: Path, candidates: dict[str, GeometryFile]) -> GeometryFile:
    """Return the only geometry file among those of a folder, which are given by the name of their pictures."""
    if len(candidates) > 1:
        names = [one.path.name for one in candidates.values()]
        raise InputError(
            f"{path} holds {len(names)} scans; give the geometry file of one as the input, such as {names[0]}"
        )
    return next(iter(candidates.values()))


@dataclass(frozen=True, eq=False)
class Projections:
    """The numbered pictures of one scan, without a gap."""

    geometry: GeometryFile
    files: list[Path]

    @classmethod
    def find(cls, geometry: GeometryFile, prefix: str, subfolder: str = "") -> "Projections":
        """Return the series whose names start with `prefix` or, if the files were renamed, the longest."""
        folder = geometry.path.parent
        if subfolder and (inner := folder / Path(subfolder).name).is_dir():
            folder = inner
        pictures = [file for file in sorted(folder.glob("[!.]*")) if extension(file) in TIFF + PNG]
        own = re.compile(rf"{re.escape(prefix)}[_\- ]?\d+", re.IGNORECASE)
        named = list(_series([file for file in pictures if own.fullmatch(file.stem)]).values())
        if not named:
            others = _series(sort_by_role(folder, pictures)["projection"])
            named = [one for name, one in others.items() if not _NO_PROJECTIONS.search(" ".join(name))]
        if not named:
            raise InputError(f"{folder} has no projections beside {geometry.path.name}; copy them there")
        members = max(named, key=len)
        first = next(iter(members))
        for number, (found, file) in enumerate(members.items(), first):
            if found != number:
                raise InputError(
                    f"the projection {renumbered(file, number)} is missing from {folder}; restore it"
                )
        return cls(geometry, list(members.values()))

    def counted(self, key: str, spare: tuple[int, ...] = (0, 1)) -> "Projections":
        """Return the first pictures, as many as the geometry file's `key` says, or refuse another number of them.

        `spare` lists by how many the files may exceed that count. One more often repeats the first view.
        """
        count, found = self.geometry.count(key), len(self.files)
        if count is None:
            return self
        if found - count not in spare:
            raise InputError(
                f"{self.geometry.path} says {count} projections, but there are {found}, from {self.files[0].name} to "
                f"{self.files[-1].name}; {'restore the missing ones' if found < count else 'remove the others'}, or "
                "use this scan's own geometry file"
            )
        return Projections(self.geometry, self.files[:count])

    def listed_angles(self, table: Path) -> np.ndarray:
        """Return each picture's angle from a table whose lines start with a picture's number and its angle."""
        rows: dict[int, float] = {}
        for line in read_text(table, "a list of angles").splitlines():
            if not (match := _TABLE_ROW.match(line)):
                if len(rows) == 1:  # One line of numbers between two of words is a heading.
                    rows = {}
            elif (angle := finite_number(match[2].replace(",", "."))) is None:
                raise InputError(f"{table}: {line.strip()[:30]!r} has no angle after its number; correct it")
            else:
                rows[int(match[1])] = angle
        first, count = min(rows, default=0), len(self.files)
        if len(rows) - count not in (0, 1) or any(first + view not in rows for view in range(count)):
            raise InputError(
                f"{table} lists {len(rows)} angles, but there are {count} projections; use this scan's own list, "
                "or remove it to take even steps"
            )
        return np.array([rows[first + view] for view in range(count)])

    def acquisition(self, path: Path, rows_key: str, bins_key: str) -> Acquisition:
        """Return the pictures as a cone-beam scan, once their size agrees with the two keys that state it."""
        data = LazyArray.of(FileSeries(self.files[0].parent, self.files))
        rows, bins = data.shape[1:]
        stated = self.geometry.count(rows_key) or rows, self.geometry.count(bins_key) or bins
        if stated != (rows, bins):
            raise InputError(
                f"{self.geometry.path} describes pictures of {stated[0]}x{stated[1]} pixels, but {self.files[0].name} "
                f"has {rows}x{bins}; use this scan's own geometry file, or correct its pixel counts and sizes"
            )
        return Acquisition(
            path,
            data,
            ("view", "row", "bin"),
            "counts",
            angle_unit="degrees",
            angle_source=self.geometry.path.name,
            is_cone=True,
        )


def _series(pictures: list[Path]) -> dict[tuple[str, str], dict[int, Path]]:
    """Return the numbered series of TIFF files or, if there are none, of the others."""
    return numbered_series([file for file in pictures if extension(file) in TIFF]) or numbered_series(
        pictures
    )
