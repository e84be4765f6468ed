"""One `encoding` of an ISMRMRD header, as far as placing readouts needs it. Nothing on the patient is read."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

from lightning_recon.io.mri.readouts import Encoding, Sides, contradiction

_STEPS = ("kspace_encoding_step_1", "kspace_encoding_step_2")


class IsmrmrdEncoding:
    """The encoding of this number in a parsed header. Each method returns `None` where the header is silent."""

    def __init__(self, path: Path, root: Element, number: int) -> None:
        encodings = root.findall("{*}encoding")
        if number >= len(encodings):
            raise contradiction(path, f"its readouts use encoding {number}, which its header lacks")
        self._path, self._element = path, encodings[number]
        self._is_siemens = (
            "siemens" in root.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").lower()
        )

    def encoding(self) -> Encoding:
        x, y, z = (self._number(f"encodedSpace/matrixSize/{axis}") for axis in "xyz")
        line, partition = (self.limit(step, "center") for step in _STEPS)
        last_line, last_partition = (self.limit(step, "maximum") for step in _STEPS)
        return Encoding(
            matrix=None if x is None or y is None else (int(x), int(y), int(z or 1)),
            center=(line, partition),
            highest=(last_line, last_partition),
            field_of_view=self.field_of_view(),
            shown=self.field_of_view("reconSpace"),
            separate_calibration=self._text("parallelImaging/calibrationMode") in ("separate", "external"),
            is_epi=self._text("trajectory") == "epi",
            is_mirrored=self._is_siemens,
        )

    def unsupported_trajectory(self) -> str | None:
        """Return in words what kind of scan this is, if it cannot be reconstructed."""
        if (self._number("parallelImaging/multiband/multiband_factor") or 1) > 1:
            return "a simultaneous multi-slice scan"
        is_described = self._element.find("{*}trajectoryDescription") is not None
        return (
            "EPI with a trajectory of its own" if self._text("trajectory") == "epi" and is_described else None
        )

    def is_cartesian(self) -> bool:
        return self._text("trajectory") in ("", "cartesian", "epi")

    def image_matrix(self) -> tuple[int, int] | None:
        """Return the size of the image that was asked for, along the readout and the phase direction."""
        x, y = (int(self._number(f"reconSpace/matrixSize/{axis}") or 0) for axis in "xy")
        return (x, y) if x and y else None

    def field_of_view(self, space: str = "encodedSpace") -> Sides | None:
        """Return the sides in millimetres. A slice whose thickness is left out gets 1."""
        x, y, z = (self._number(f"{space}/fieldOfView_mm/{axis}") for axis in "xyz")
        return (x, y, z or 1.0) if x and y else None

    def limit(self, counter: str, which: str) -> int | None:
        """Return a counter's "minimum", "maximum" or "center"."""
        value = self._number(f"encodingLimits/{counter}/{which}")
        return None if value is None else int(value)

    def _text(self, name: str) -> str:
        return self._element.findtext("/".join("{*}" + part for part in name.split("/")), "").strip().lower()

    def _number(self, name: str) -> float | None:
        if not (text := self._text(name)):
            return None
        try:
            value = float(text)
        except ValueError:  # Its message would quote the header.
            value = math.nan
        if not 0 <= value < math.inf:
            raise contradiction(self._path, f"its header's {name} is not a number of 0 or more")
        return value
