"""Sharing one long volume among the ranks.

Every rank prepares or simulates all of its slices, so that estimates, noise and masks are those of a single device.
Each solves every n-th slice. The first rank takes the solutions in order and writes the file, so no part touches the
disk, and no rank is more than one slice ahead.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from lightning_recon.datamodules.volume import Case, Volume
from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import Fbp
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.fit.verdict import slices_to_check
from lightning_recon.methods.run import Solver
from lightning_recon.modules.team import Team
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library

WRITER = 0
"""The rank that writes a shared volume."""
_LONG = 1.5
"""A volume is long if it is this many times a device's fair share. Below that, sharing idles as much as it saves."""


def takes_slices_alone(method: Method) -> bool:
    """Whether a slice's solution needs neither the other slices nor its place among them."""
    return type(method).over in (Method.over, Fbp.over)


def long_volumes(volumes: list[Volume], devices: int) -> list[str]:
    """Return the names of the volumes that would keep one device busy long after the others have finished."""
    if all(volume.images is not None for volume in volumes):
        sizes = [len(volume.images or ()) for volume in volumes]
    else:  # Measurements tell their slices only once they are prepared.
        sizes = [sum(map(_bytes_in, volume.paths)) for volume in volumes]
    limit = _LONG * sum(sizes) / devices
    return [volume.name for volume, size in zip(volumes, sizes, strict=True) if size > limit]


def _bytes_in(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def open_together(team: Team, case: Case, long_count: int) -> ScanStream | None:
    """Return the scans of one of `long_count` long volumes on all ranks, or `None` on all if one should take it."""
    try:
        scans = case.scans()
    except InputError:  # The rank that takes the volume reports this.
        scans = None
    length = min(team.gather(0 if scans is None else len(scans)))
    # Shared volumes run one after another, and whole ones side by side.
    return scans if long_count * math.ceil(length / team.size) < length else None


@contextmanager
def leading(team: Team, method: Method, library: Library) -> Iterator[Solver]:
    """Yield the writer's solver, which asks the other ranks for their slices. Afterwards they are dismissed."""
    busy: set[int] = set()

    def ask(index: int, count: int) -> None:
        if index < count and (rank := index % team.size) != WRITER:
            team.send(index, rank)
            busy.add(rank)

    def solve(scans: ScanStream) -> Iterator[tuple[Scan, Solution]]:
        for index in range(team.size):
            ask(index, len(scans))
        for index, scan in enumerate(scans.slices()):
            if (rank := index % team.size) == WRITER:
                yield scan, method.solve_slice(scan, library)
                continue
            answer = team.receive(rank)
            busy.remove(rank)
            if isinstance(answer, InputError):
                raise answer
            ask(index + team.size, len(scans))
            yield scan, answer

    yield solve  # After an error that ends the job, the team ends the others.
    for rank in range(WRITER + 1, team.size):
        if rank in busy:
            team.receive(rank)
        team.send(None, rank)


def follow(team: Team, method: Method, library: Library, scans: ScanStream, device: torch.device) -> None:
    """Solve the slices that the writer asks for, until it dismisses this rank."""
    slices, checked = _numbered(scans), slices_to_check(len(scans))
    while (wanted := team.receive(WRITER)) is not None:
        answer: Solution | InputError
        try:
            scan = next(scan for index, scan in slices if index == wanted)
            answer = method.solve_slice(scan.to(device), library)
            if wanted not in checked:  # Coil maps are large, and only the verdict needs them.
                answer = replace(answer, with_maps=None)
        except InputError as error:
            answer = InputError(str(error))
        team.send(answer, WRITER)


def _numbered(scans: ScanStream) -> Iterator[tuple[int, Scan]]:
    """Yield the slices with their numbers, lazily, so that a file that cannot be opened fails at its first slice."""
    yield from enumerate(scans.slices())
