"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from lightning_recon.errors import InputError, reading

_MOST_BYTES = 2**24


def read_text(path: Path, kind: str) -> str:
    """Return a file's text, in UTF-8, UTF-16 or UTF-32 as its first bytes show. `kind` names it in errors."""
    with reading(path, kind):
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is too large for {kind}; check the path")
        raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    return raw.decode(encoding, errors="replace").removesuffix("\x1a")
