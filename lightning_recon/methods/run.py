"""Running a method over a volume, one slice at a time."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.output import Output, Page
from lightning_recon.methods.base import Method, Solution, empty_image
from lightning_recon.methods.fit.residual import Residual
from lightning_recon.methods.fit.verdict import judge, log_fit, slices_to_check
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.memory_check import require_memory
from lightning_recon.methods.problem import network_modality
from lightning_recon.methods.table import make_method, name_of, require_usable
from lightning_recon.methods.uncertainty.method import WithUncertainty
from lightning_recon.networks.function import DenoisingFunction
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.physics.checks import check_before_solving
from lightning_recon.physics.devices import solving_device, with_tensors
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.scan import Reconstruction, Scan, modality_of
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library

log = logging.getLogger(__name__)
Progress = Callable[[int, int], object]
Watcher = Callable[[int, Scan, Solution], object]
Solver = Callable[[ScanStream], Iterator[tuple[Scan, Solution]]]
"""Yields each slice with its solution, in order."""


def reconstruct(
    scan: Scan,
    method: str = "auto",
    settings: Mapping[str, Any] | None = None,
    *,
    weights: str | Path | DenoisingFunction | None = None,
    progress: Progress | None = None,
    network: NetworkChoice | None = None,
    uncertainty: bool = False,
) -> Reconstruction:
    """Reconstruct every slice of `scan`, on the device that its data are on; for Apple's MPS, on the CPU.

    The result's `fit` is the verdict on it. A poor one is also logged as a warning.

    Args:
        method: a name that `lightning-recon methods` lists.
        settings: overrides of the method's defaults and estimates.
        weights: a checkpoint, a weights file or a folder of training runs; by default the shipped weights.
            Or a denoiser `f(images, sigma)` for real `(batch, 1, H, W)` images of brightness near 1.
        progress: called with (slices done, slices in all).
        network: your own network, if `weights` were trained with one: a dotted name, a class or an instance.
        uncertainty: also give the result its `uncertainty`, for three more reconstructions of each slice.
    """
    if not isinstance(scan, Scan):
        raise InputError(
            f"expected a Scan, not {type(scan).__name__}; make one with load(path) or Scan(data, operator)"
        )
    if not isinstance(uncertainty, bool):
        raise InputError(f"uncertainty is {uncertainty!r}; give True or False, and name its file in save()")
    library = Library(weights, network)
    return run(make_method(method, settings), scan, library, progress, uncertainty=uncertainty)


def run(
    method: Method,
    scan: Scan,
    library: Library,
    progress: Progress | None = None,
    *,
    check: bool = True,
    uncertainty: bool = False,
) -> Reconstruction:
    """Return the whole volume, in memory. Benchmarks turn `check` off, to time the method alone."""
    if solving_device(home := scan.data.device) != home:
        on_cpu = with_tensors(scan, lambda one: one.cpu())
        result = run(method, on_cpu, library, progress, check=check, uncertainty=uncertainty)
        if result.uncertainty is not None:
            result = replace(result, uncertainty=result.uncertainty.to(home))
        completed = result.completed and result.completed.to(home)
        return replace(result, estimate=result.estimate.to(home), completed=completed)
    job = Run(method, ScanStream.of(scan), library, home, progress, uncertainty=uncertainty)
    solutions = [replace(solution, with_maps=None) for _, solution in job]
    images, completed = torch.stack([solution.image for solution in solutions]), None
    if (first := next((one.completed for one in solutions if one.completed is not None), None)) is not None:
        data = [0 * first.data if one.completed is None else one.completed.data for one in solutions]
        completed = replace(first, data=torch.stack(data).reshape(*scan.leading_shape, *first.data.shape))
    if check and job.fit.level == "poor":
        log_fit(job.fit)
    shape, half_widths = (*scan.leading_shape, *images.shape[1:]), None
    if found := [one.uncertainty for one in solutions if one.uncertainty is not None]:
        half_widths = scan.frame.show_difference(torch.stack(found).reshape(shape))
    return Reconstruction(
        images.reshape(shape),
        **job.provenance(),
        frame=scan.frame,
        completed=completed,
        fit=job.fit if check else None,
        uncertainty=half_widths,
        modality=modality_of(scan.operator),
    )


class Run:
    """Iterating yields each slice's scan and solution. Their estimates and histories are kept, and a few for `fit`.

    A `solver` takes the place of the method's own loop over the slices, as when several devices share them.
    With `uncertainty`, the solutions of the method's own loop have theirs.
    """

    def __init__(
        self,
        method: Method,
        scans: ScanStream,
        library: Library,
        device: torch.device,
        progress: Progress | None = None,
        solver: Solver | None = None,
        uncertainty: bool = False,
    ) -> None:
        device = solving_device(device)
        self.method, self.scans, self.library = method.resolve(library), scans, library
        self.name, self.device = name_of(self.method), device
        self.progress = progress or (lambda done, total: None)
        solving = WithUncertainty(self.method) if uncertainty else self.method
        self._solver = solver or (lambda placed: solving.over(placed, library))
        self._networks = self._require_suitable()
        self._estimates: list[dict[str, Any]] = []
        self._history: list[dict[str, list[float]]] = []
        self._to_check = slices_to_check(len(scans))
        self.residuals: dict[int, Residual] = {}

    def _require_suitable(self) -> dict[str, str]:
        """Refuse a scan or weights that the method cannot use, and return the name of each network that it will."""
        first, library = self.scans.first.to(self.device), self.library
        require_usable(self.method, first.operator)
        require_memory(self.method, self.device, first.operator, Sizes.of(first, len(self.scans)))
        check_before_solving(first.operator, first.data[0] if first.coils else first.data)
        roles = self.method.network_roles(first.operator)
        if library.given_role not in ("", *roles) and not library.optional:
            raise InputError(
                f"{self.name} does not use a {library.given_role} network; leave out the weights, or "
                "change the method"
            )
        return {role: library.name(role, network_modality(empty_image(first))) for role in roles}

    def __iter__(self) -> Iterator[tuple[Scan, Solution]]:
        placed = replace(self.scans, slices=lambda: (scan.to(self.device) for scan in self.scans.slices()))
        self.progress(0, len(self.scans))
        for done, (scan, solution) in enumerate(self._solver(placed), 1):
            self.progress(done, len(self.scans))
            self._estimates.append(solution.estimates)
            self._history.append(solution.history)
            if done - 1 in self._to_check:
                self.residuals[done - 1] = Residual(scan, solution)
            yield scan, solution
        choices = Counter((one["picked"], one["reason"]) for one in self._estimates if "picked" in one)
        for (picked, reason), count in choices.items():
            log.info(
                "%s picked %s for %d of %d slices: %s", self.name, picked, count, len(self.scans), reason
            )

    @cached_property
    def fit(self) -> Fit:
        """The verdict, once all slices are done."""
        return judge(self.residuals, len(self.scans))

    def record(self) -> dict[str, Any]:
        """Return what a result file stores beside the images, as plain JSON values."""
        return self.provenance() | {"fit": asdict(self.fit)}

    def provenance(self) -> dict[str, Any]:
        """Return the method, its settings and history, and the notes of preparation."""
        keys = dict.fromkeys(key for one in self._estimates for key in one)
        estimates = {key: [one.get(key) for one in self._estimates] for key in keys}
        return {
            "method": self.name,
            "settings": asdict(self.method) | estimates | self._networks,
            "history": self._history,
            "notes": list(self.scans.header.origin.get("notes", ())),
        }

    def output(self, watch: Watcher | None = None) -> Output:
        """Return the result for a writer. The slices are solved as it reads them, and `watch` is called with each."""
        first = self.scans.header
        half_widths: deque[np.ndarray] = deque()

        def uncertainty() -> Iterator[np.ndarray]:
            while half_widths:
                yield half_widths.popleft()

        def pages() -> Iterator[Page]:
            for index, (scan, solution) in enumerate(self):
                if watch:
                    watch(index, scan, solution)
                shown = scan.frame.show(solution.image).numpy(force=True)
                if solution.uncertainty is not None:
                    widths = scan.frame.show_difference(solution.uncertainty).numpy(force=True)
                    half_widths.clear()  # A writer may leave them unread.
                    half_widths.extend(widths.reshape(-1, *shown.shape[-2:]))
                yield from ((plane, solution.completed) for plane in shown.reshape(-1, *shown.shape[-2:]))

        hounsfield = first.frame.water is not None
        return Output(
            self.scans.image_shape,
            pages(),
            first.frame.affine,
            hounsfield,
            modality_of(first.operator),
            self.record,
            first.frame.bart_dimensions,
            uncertainty(),
        )
