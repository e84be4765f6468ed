"""Running a method over a volume, one slice at a time."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.table import METHODS, make_method, name_of
from lightning_recon.physics.scan import Reconstruction, Scan
from lightning_recon.pretrained.library import Library

log = logging.getLogger(__name__)
Progress = Callable[[int, int], object]


def reconstruct(
    scan: Scan,
    method: str = "auto",
    settings: Mapping[str, Any] | None = None,
    *,
    weights: str | Path | None = None,
    progress: Progress | None = None,
) -> Reconstruction:
    """Reconstruct every slice of `scan`, on the device that its data are on.

    Args:
        method: a name that `lightning-recon methods` lists.
        settings: overrides of the method's defaults and estimates.
        weights: a checkpoint, a weights file or a folder of training runs; by default the shipped weights.
        progress: called with (slices done, slices in all).
    """
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, not {type(scan).__name__}; make one with load(path) or Scan(data, operator)"
        )
    return run(make_method(method, settings), scan, Library(weights), progress)


def run(method: Method, scan: Scan, library: Library, progress: Progress | None = None) -> Reconstruction:
    method, modality = method.resolve(library), scan.operator.modality
    name = name_of(method)
    if modality not in method.modalities:
        others = ", ".join(other for other, kind in METHODS.items() if modality in kind.modalities)
        raise InputError(f"{name} does not apply to {modality.upper()}; choose from {others}")
    if library.given_role not in ("", *method.roles):
        raise InputError(
            f"{name} does not use a {library.given_role} network; leave out the weights, or change the method"
        )
    networks = {
        role: library.name(role, modality)
        for role in method.roles
        if modality != "image" or role == "image-cgan"
    }

    slices = scan.slices()
    solutions: list[Solution] = []
    with torch.no_grad(), torch.autocast(scan.data.device.type, enabled=False):
        for one in slices:
            if progress:
                progress(len(solutions), len(slices))
            # An empty slice has no scale to estimate anything from.
            empty = not one.data.any()
            solutions.append(Solution(one.operator.adjoint(one.data)) if empty else method(one, library))
    if progress:
        progress(len(slices), len(slices))

    keys = dict.fromkeys(key for solution in solutions for key in solution.estimates)
    estimates = {key: [solution.estimates.get(key) for solution in solutions] for key in keys}
    choices = Counter(
        (s.estimates["picked"], s.estimates["reason"]) for s in solutions if "picked" in s.estimates
    )
    for (picked, reason), count in choices.items():
        log.info("%s picked %s for %d of %d slices: %s", name, picked, count, len(slices), reason)
    images = torch.stack([solution.image for solution in solutions])
    return Reconstruction(
        images.reshape(*scan.leading_shape, *images.shape[1:]),
        name,
        asdict(method) | estimates | networks,
        [solution.history for solution in solutions],
        scan.frame,
        _completed(scan, solutions),
    )


def _completed(scan: Scan, solutions: list[Solution]) -> Scan | None:
    first = next((solution.completed for solution in solutions if solution.completed is not None), None)
    if first is None:
        return None
    data = [
        torch.zeros_like(first.data) if one.completed is None else one.completed.data for one in solutions
    ]
    return replace(first, data=torch.stack(data).reshape(*scan.leading_shape, *first.data.shape))
