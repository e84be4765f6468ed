"""Notes: the plain sentences in which steps of preparation say what they found or changed."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream

log = logging.getLogger(__name__)
_WARNING = "Warning: "


class Notes:
    """Collects the notes on one input. Nothing is printed here, so that a refusal stays one line."""

    def __init__(self) -> None:
        self._sentences: list[str] = []

    def add(self, sentence: str) -> None:
        self._sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        """Add a note on an assumption that may well be wrong, which is logged as a warning."""
        self.add(_WARNING + sentence)

    def __iter__(self) -> Iterator[str]:
        return iter(self._sentences)

    def origin(self, path: Path, **facts: Any) -> dict[str, Any]:
        """Return a `Scan.origin` with the file's name, the facts that are not `None`, and the notes."""
        entries = {"file": path.name, **facts, "notes": list(self._sentences) or None}
        return {name: value for name, value in entries.items() if value is not None}


def with_notes(scans: ScanStream, notes: Notes) -> ScanStream:
    """Return scans whose origin has these notes after its own."""

    def noted(scan: Scan) -> Scan:
        return replace(scan, origin=scan.origin | {"notes": [*scan.origin.get("notes", ()), *notes]})

    return replace(scans, slices=lambda: map(noted, scans.slices())) if list(notes) else scans


def log_notes(scan: Scan | ConeScan, prefix: str = "") -> None:
    """Log the notes that preparation left in a scan."""
    for note in scan.origin.get("notes", ()):
        log.log(logging.WARNING if str(note).startswith(_WARNING) else logging.INFO, "%s%s", prefix, note)
