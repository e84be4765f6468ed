"""MRC files, as electron microscopes and IMOD write them: tilt series and volumes."""

import math
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE, get_ext_header_dtype
from mrcfile.utils import dtype_from_mode

from lightning_recon.errors import InputError, reading
from lightning_recon.io.containers.plain_binary import Window, read_window
from lightning_recon.io.limits import require_stored
from lightning_recon.io.stack import Stack

_MILLIMETRES_AN_ANGSTROM = 1e-7
_MOST_PADDING = 1024
"""Some programs fill up the file's last block. More bytes than this mean that the header is wrong."""
_LARGEST_SWAPPED_CODE = 2**16
"""A mode or side read in the wrong byte order is at least this large."""
# These are from IMOD's description of the format, mrc_format.txt.
_SECTION_LAYOUT_AT, _IMOD_STAMP_AT, _IMOD_STAMP = 128, 152, 1146047817
_SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
"""The size of each item that a flag announces. The first is the tilt, in hundredths of a degree."""
_OLD_FEI_FLOATS, _OLD_FEI_BYTES = 32, 128 * 1024


class MrcStack(Stack):
    """A file's sections, in the stored order of rows.

    Attributes:
        pixel: the width of a pixel in millimetres, if the header gives one.
    """

    kind = "MRC"
    reads_rows = True

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind), path.open("rb") as file:
            self._bytes = file.read(HEADER_DTYPE.itemsize)
            if len(self._bytes) < HEADER_DTYPE.itemsize:
                raise EOFError("it ends within the header")
            # Old files have no machine stamp, and others a wrong one, so the values tell the byte order.
            codes = np.frombuffer(self._bytes, "<u4", 4)
            swapped = codes.max() >= _LARGEST_SWAPPED_CODE > codes.byteswap().max()
            self._order = ">" if swapped else "<"
            self._header = header = np.frombuffer(self._bytes, self._stored_type(HEADER_DTYPE))[0]
            self._dtype = self._value_type()
            sections, height, width = (int(header[name]) for name in ("nz", "ny", "nx"))
            super().__init__(path, (height, width) if sections == 1 else (sections, height, width))
            self._offset = HEADER_DTYPE.itemsize + int(header["nsymbt"])
            declared, size = self._offset + math.prod(self.shape) * self._dtype.itemsize, path.stat().st_size
        require_stored(path, declared, size)
        if header["nsymbt"] < 0 or size - declared >= min(
            _MOST_PADDING, height * width * self._dtype.itemsize
        ):
            raise InputError(
                f"{path} has {size} bytes, but its header accounts for {declared}; repair the header"
            )
        across, down, through = self._spacing()
        self.pixel = across
        if across and down:
            self.affine = np.diag([-across, -down, through or across, 1])

    def _stored_type(self, dtype: np.dtype | str) -> np.dtype:
        """Return a type in the file's byte order."""
        return np.dtype(dtype).newbyteorder(">" if self._order == ">" else "<")

    def _value_type(self) -> np.dtype:
        header = self._header
        if header["mode"] != 0:
            return self._stored_type(dtype_from_mode(header["mode"]))
        # Bytes are signed since the standard of 2014, and were mostly unsigned before.
        stamp, flags = np.frombuffer(self._bytes, self._stored_type("i4"), 2, _IMOD_STAMP_AT)
        if stamp == _IMOD_STAMP:
            signed = flags & 1
        else:
            signed = header["dmax"] <= np.iinfo("i1").max and (
                header["dmin"] < 0 or header["nversion"] // 10 == 2014
            )
        return np.dtype("i1" if signed else "u1")

    def _spacing(self) -> list[float | None]:
        """Return the millimetres between columns, rows and sections. 0 and 1 angstrom stand for unknown."""
        header = self._header
        steps = [float(header["cella"][axis]) / max(int(header[f"m{axis}"]), 1) for axis in "xyz"]
        order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
        if sorted(order) == [0, 1, 2]:
            steps = [steps[axis] for axis in order]
        return [
            step * _MILLIMETRES_AN_ANGSTROM if 0 < step < math.inf and step != 1 else None for step in steps
        ]

    def stored_plane(self, index: int) -> np.ndarray:
        return self.stored_window(index, (slice(None), slice(None)))

    def stored_window(self, index: int, window: Window) -> np.ndarray:
        offset = self._offset + index * math.prod(self.shape[-2:]) * self._dtype.itemsize
        with self.path.open("rb", buffering=0) as file:
            return read_window(file, offset, self._dtype, self.shape[-2:], window)

    def tilts(self) -> np.ndarray | None:
        """Return each section's tilt in degrees, if the extended header records tilts that vary."""
        with reading(self.path, self.kind), self.path.open("rb", buffering=0) as file:
            length = int(self._header["nsymbt"])
            file.seek(HEADER_DTYPE.itemsize)
            layout = self._tilt_layout(file.read(4)) if length else None
            if layout is None:
                return None
            stride, start, dtype, scale = layout
            if start < 0 or stride < start + dtype.itemsize or stride * len(self) > length:
                return None
            tilts = np.empty(len(self))
            for section in range(len(self)):
                file.seek(HEADER_DTYPE.itemsize + section * stride + start)
                tilts[section] = np.frombuffer(file.read(dtype.itemsize), dtype)[0] * scale
        return tilts if np.isfinite(tilts).all() and np.ptp(tilts) > 0 else None

    def _tilt_layout(self, first_word: bytes) -> tuple[int, int, np.dtype, float] | None:
        """Return the bytes of a section's record, and its tilt's place, type and degrees a unit."""
        kind = bytes(self._header["exttyp"])
        if kind in (b"FEI1", b"FEI2"):
            dtype, start = get_ext_header_dtype(kind, self._order).fields["Alpha tilt"]
            return int(np.frombuffer(first_word, self._stored_type("i4"))[0]), start, dtype, 1
        if kind in (b"CCP4", b"MRCO", b"HDF5"):
            return None
        integers, reals = np.frombuffer(self._bytes, self._stored_type("i2"), 2, _SECTION_LAYOUT_AT).tolist()
        # SerialEM uses the same two fields for a record's bytes and for flags.
        flagged_bytes = sum(size for bit, size in enumerate(_SERIALEM_ITEM_BYTES) if reals >> bit & 1)
        if kind == b"SERI" or (kind != b"AGAR" and integers == flagged_bytes > 0):
            return (integers, 0, self._stored_type("i2"), 0.01) if reals & 1 else None
        if integers == reals == 0 and self._header["nsymbt"] == _OLD_FEI_BYTES:
            reals = _OLD_FEI_FLOATS
        return 4 * (integers + reals), 4 * integers, self._stored_type("f4"), 1
