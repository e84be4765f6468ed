"""Scoring slices against a reference file as they come."""

import math

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.stack import Stack
from lightning_recon.metrics import Tally, data_range
from lightning_recon.physics.intensity import AIR_HU
from lightning_recon.physics.scan import center_crop


class Scorer:
    """Scores the slices of a result of this `shape` against a reference, one at a time.

    Make it before any work is done, so that a wrong reference is refused first.
    HU are scored as height above air, so that the scores depend neither on their offset nor on padding.
    Against a fastMRI target, both images are cropped to its central square, as `fastmri.evaluate` does.
    """

    def __init__(self, reference: Stack, shape: tuple[int, ...]) -> None:
        self.reference, self._crop = reference, reference.shape[-2:]
        fits = shape[-2:] == reference.shape[-2:]
        if reference.kind == "a fastMRI target":
            self._crop = (min(reference.shape[-2:]), reference.shape[-1])
            fits = all(side >= wanted for side, wanted in zip(shape[-2:], self._crop, strict=True))
        if not fits or math.prod(shape[:-2]) != len(reference):
            raise InputError(
                f"the result has shape {shape} and the reference {reference.shape}; give a matching pair"
            )
        self._offset = AIR_HU if reference.hounsfield else 0.0
        self._tally, self._truths = (
            Tally(data_range(self._truth(one) - self._offset for one in reference)),
            iter(reference),
        )

    def _truth(self, image: np.ndarray) -> np.ndarray:
        return self._cropped(image.clip(min=AIR_HU) if self.reference.hounsfield else image)

    def _cropped(self, image: np.ndarray) -> np.ndarray:
        return center_crop(torch.from_numpy(image), (self._crop[0], self._crop[1])).numpy()

    def add(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Score the next slice. Returns it and its truth as they were compared."""
        image, truth = self._cropped(image), self._truth(next(self._truths))
        self._tally.add(image - self._offset, truth - self._offset)
        return image, truth

    def scores(self) -> dict[str, float]:
        return self._tally.scores()


def score_against(result: np.ndarray | Stack, reference: Stack) -> dict[str, float]:
    """Return the scores of a whole result against a reference."""
    scorer = Scorer(reference, result.shape)
    for image in result if isinstance(result, Stack) else result.reshape(-1, *result.shape[-2:]):
        scorer.add(image)
    return scorer.scores()
