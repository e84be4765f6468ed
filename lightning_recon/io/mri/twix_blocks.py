"""The binary layout of Siemens twix files: measurements, each a text protocol and then a block for each readout."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.mri.readouts import contradiction, cut_off

KIND = "Siemens twix"
_MOST_MEASUREMENTS, _ENTRY_BYTES, _DIRECTORY_BYTES = 64, 152, 10240
"""A VD file starts with a directory of this many entries, padded to this size."""
_LONGEST_PROTOCOL = 2**26
"""Bytes. Real ones have about a million."""
_END, _PHYSIOLOGY = 1 << 0, 1 << 5
"""Flags of the blocks that hold no samples."""
_LENGTH_BITS = 2**25 - 1
_HEAD_FIELDS = {
    # name: (type, offset in VB, offset in VD)
    "tick": ("<u4", 12, 12),
    "flags": ("<u8", 20, 40),
    "samples": ("<u2", 28, 48),
    "coils": ("<u2", 30, 50),
    "counters": ("(14,)<u2", 32, 52),
    "discards": ("(2,)<u2", 60, 80),
    "center": ("<u2", 64, 84),
    "off_center": ("<f4", 68, 88),
    "center_steps": ("(2,)<u2", 76, 96),
    "position": ("(3,)<f4", 96, 100),
    "quaternion": ("(4,)<f4", 108, 112),
}


@dataclass(frozen=True)
class Layout:
    """How a software line stores a readout: a head for the block, then a head and samples for each coil.

    Attributes:
        head: the fields at the start of a block. In VB they are the first coil's head.
    """

    head: np.dtype
    block_head_bytes: int
    coil_head_bytes: int

    def block_bytes(self, coils: int, samples: int) -> int:
        return self.block_head_bytes + coils * (self.coil_head_bytes + 8 * samples)

    def fetch(self, path: Path, table: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the complex `(coils, samples)` of each row of a table of readouts."""
        with reading(path, KIND), path.open("rb") as file:
            for address, coils, samples in table[["address", "coils", "samples"]].tolist():
                file.seek(address)
                block = file.read(self.block_bytes(coils, samples))
                values = np.frombuffer(block, "<c8", offset=self.block_head_bytes)
                yield values.reshape(coils, -1)[:, self.coil_head_bytes // 8 :]


def _head(column: int, size: int) -> np.dtype:
    """Return the type of a block's head, with the offsets in this column of `_HEAD_FIELDS`: 1 for VB, 2 for VD."""
    formats, offsets = ([field[part] for field in _HEAD_FIELDS.values()] for part in (0, column))
    return np.dtype({"names": list(_HEAD_FIELDS), "formats": formats, "offsets": offsets, "itemsize": size})  # type: ignore[call-overload]


VB, VD = Layout(_head(1, 128), 0, 128), Layout(_head(2, 192), 192, 32)
"""VE and XA have VD's layout."""


def layout_of(path: Path) -> Layout | None:
    """Return a twix file's layout, or `None` for any other file."""
    with reading(path, KIND), path.open("rb") as file:
        start = file.read(24).ljust(24, b"\0")
    first, count, offset = struct.unpack("<II8xQ", start)
    if not 1 <= count <= _MOST_MEASUREMENTS:
        return None
    if start[8:].split(b"\0")[0] in (b"Config", b"Dicom", b"Meas", b"MeasYaps", b"Phoenix"):
        return VB
    return VD if first < _DIRECTORY_BYTES and 8 + count * _ENTRY_BYTES <= offset <= _DIRECTORY_BYTES else None


def measurement_spans(path: Path, layout: Layout) -> list[range]:
    """Return the bytes of each measurement. The directory's names of patient and protocol are skipped."""
    size = path.stat().st_size
    if layout is VB:
        return [range(size)]
    with path.open("rb") as file:
        directory = file.read(_DIRECTORY_BYTES).ljust(_DIRECTORY_BYTES, b"\0")
    count = struct.unpack_from("<I", directory, 4)[0]
    entries = [struct.unpack_from("<QQ", directory, 16 + number * _ENTRY_BYTES) for number in range(count)]
    if (declared := max(start + length for start, length in entries)) > size:
        raise cut_off(path, f"it declares {declared} bytes and holds {size}")
    return [range(start, start + length if length else size) for start, length in entries]


def read_measurement(path: Path, layout: Layout, span: range) -> tuple[bytes, np.ndarray, np.ndarray]:
    """Return a measurement's protocol, and the head and the address of each of its readouts."""
    heads, flags_offset = bytearray(), layout.head.fields["flags"][1]  # type: ignore[index]
    addresses: list[int] = []
    with path.open("rb") as file:
        file.seek(span.start)
        length = int.from_bytes(file.read(4), "little")
        if not 4 < length <= min(len(span), _LONGEST_PROTOCOL):
            raise cut_off(path, f"it declares a protocol of {length} bytes, in a measurement of {len(span)}")
        protocol, address = file.read(length - 4), span.start + length
        # The closing block is whole only in VD, but its flags are all that is needed of it.
        while address + VB.head.itemsize <= span.stop:
            file.seek(address)
            head = file.read(layout.head.itemsize)
            flags, samples, coils = struct.unpack_from("<QHH", head, flags_offset)
            if flags & _END:
                return protocol, np.frombuffer(heads, layout.head), np.array(addresses, int)
            if flags & _PHYSIOLOGY:
                length = int.from_bytes(head[:4], "little") & _LENGTH_BITS
            else:
                length = layout.block_bytes(coils, samples) if coils and samples else 0
                heads += head
                addresses.append(address)
            if length < layout.head.itemsize:
                raise contradiction(path, f"the block at byte {address} is empty")
            address += length
    raise cut_off(path, f"its measurement breaks off after {len(addresses)} readouts")
