"""Online reconstruction of dynamic MRI: OnAIR (Moore et al., 2019), section V-D of the review."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution, empty_image, frozen, in_physical_coils
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.frames import (
    FramesTerm,
    even_term,
    falling_boosts,
    mean_over_time,
    median_noise,
    patch_threshold,
    series_of,
    still_image,
)
from lightning_recon.methods.needs import KSPACE
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.space_time import SpaceTimeSparsity, space_time_dictionary
from lightning_recon.solvers.fista import fista
from lightning_recon.solvers.history import History

_LONGEST_WINDOW = 32
"""The dictionary has 16 atoms for each frame of a window, so its cost grows with the square."""
_OLDER_ESTIMATE = 0.7
"""The weight of a window's estimate of a frame, relative to the next window's."""


@dataclass(frozen=True)
class OnlineDictionaryMethod(Method):
    """OnAIR: dynamic MRI a few frames at a time, with a dictionary that follows the scan. Needs no training.

    Attributes:
        noise: standard deviation of a sample.
        threshold: of the codes, in the image's units.
        strength: multiplies the prior's weight, which is the square of the threshold.
        iterations: for each window.
        window: the frames that are solved together, and that a patch spans.
        forgetting: the weight that the dictionary gives a window, relative to the next one.
    """

    operators = KSPACE
    takes_coils = True
    footprint = Footprint(images=100, data=16, plane_bytes=2500)
    noise: float | None = None
    threshold: float | None = None
    strength: float = 1.0
    iterations: int = 32
    window: int = 8
    forgetting: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.window <= _LONGEST_WINDOW:
            raise InputError(f"window is {self.window}; give 2 to {_LONGEST_WINDOW} frames")
        if self.forgetting > 1:
            raise InputError(f"forgetting is {self.forgetting}; give at most 1, which forgets nothing")

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return next(self.over(ScanStream.of(scan), library))[1]

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        places = series_of(scans, "online-dictionary")
        series = places.argsort(axis=None) // places.shape[1]  # Of each slice of the scan.
        windows: dict[int, _SlidingWindow] = {}
        finished, wanted = dict[int, tuple[Scan, Solution]](), 0
        for index, (number, scan) in enumerate(zip(series.tolist(), scans.slices(), strict=True)):
            if number not in windows:
                windows[number] = _SlidingWindow(self, places.shape[1])
            with frozen(scan.data.device):
                finished |= windows[number].add(index, scan)
            if not windows[number].to_come:
                del windows[number]
            # If time is not the last axis, a frame waits for those of other slices.
            while wanted in finished:
                yield finished.pop(wanted)
                wanted += 1


class _Frame:
    """A frame in the window.

    Attributes:
        sensed: its scan, with the coil maps, if any, in the operator.
        image: its latest estimate, from which the next window starts.
        mean: the weighted mean of all windows' estimates of it.
    """

    def __init__(self, sensed: Scan, noise: float | None, image: Tensor) -> None:
        self.sensed, self.problem = sensed, Problem.of(sensed, noise)
        self.term, self.image, self.mean, self._weight = even_term(self.problem), image, image, 0.0

    def update(self, image: Tensor) -> None:
        self._weight = _OLDER_ESTIMATE * self._weight + 1
        self.image, self.mean = image, self.mean.lerp(image, 1 / self._weight)


class _SlidingWindow:
    """One slice's latest frames. Of the earlier ones it keeps only the dictionary and the coil maps.

    Attributes:
        scans: those in the window, by their place among all slices of the scan.
        frames: the same, once they have been solved for.
        to_come: how many frames are yet to be added.
    """

    def __init__(self, method: OnlineDictionaryMethod, count: int) -> None:
        self.method, self.to_come, self.length = method, count, min(method.window, count)
        self.dictionary = space_time_dictionary(self.length, method.forgetting ** (1 / method.iterations))
        self.coils: CoilModel | None = None
        self.scans: dict[int, Scan] = {}
        self.frames: dict[int, _Frame] = {}

    def add(self, index: int, scan: Scan) -> dict[int, tuple[Scan, Solution]]:
        """Take the next frame, and return those that are finished. A full window is solved, and moves on by half."""
        self.scans[index] = scan
        self.to_come -= 1
        if len(self.scans) < self.length:
            return {}
        leaving = list(self.scans)[: min(self.length // 2, self.to_come) or self.length]
        if not any(one.data.any() for one in self.scans.values()):
            self.frames.clear()
            return {place: (self.scans.pop(place), Solution(empty_image(scan))) for place in leaving}
        self._start_new_frames()
        estimates, history = self._solve()
        return {
            place: (self.scans.pop(place), self._solution(self.frames.pop(place), estimates, history))
            for place in leaving
        }

    def _start_new_frames(self) -> None:
        """They start from the frame before them, or the first ones from the image of their pooled samples."""
        if self.frames:
            start = self.frames[max(self.frames)].image
        else:
            pooled = mean_over_time(list(self.scans.values()))
            self.coils = CoilModel.of(pooled) if pooled.coils else None
            start = still_image(Problem.of(self._sensed(pooled)))
        for place, scan in self.scans.items():
            if place not in self.frames:
                self.frames[place] = _Frame(self._sensed(scan), self.method.noise, start)

    def _sensed(self, scan: Scan) -> Scan:
        return self.coils.sense_scan(scan) if self.coils else scan

    def _solve(self) -> tuple[dict[str, float], History]:
        """Update the window's frames and the dictionary, and return the estimates and the history."""
        method, frames = self.method, list(self.frames.values())
        problems = [frame.problem for frame in frames if frame.sensed.data.any()]
        unit = float(np.mean([problem.brightness for problem in problems]))
        threshold = method.strength**0.5 * (method.threshold or patch_threshold(problems, unit))
        term = FramesTerm([frame.term for frame in frames], unit)
        images, history = fista(
            term,
            SpaceTimeSparsity(self.dictionary, self.length, term.lipschitz * (threshold / unit) ** 2 / 2),
            torch.stack([frame.image for frame in frames]) / unit,
            falling_boosts(threshold / unit, method.iterations),
        )
        for frame, image in zip(frames, images, strict=True):
            frame.update(image * unit)
        return {"noise": median_noise(problems), "threshold": threshold}, history

    def _solution(self, frame: _Frame, estimates: dict[str, float], history: History) -> Solution:
        misfit = frame.problem.term.misfit(frame.mean)
        solution = Solution(frame.mean, estimates | {"misfit": misfit}, dict(history.series))
        return in_physical_coils(solution, self.coils, frame.sensed) if self.coils else solution
