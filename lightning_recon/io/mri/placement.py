"""Where the slices of a raw file lie in the patient."""

import numpy as np

from lightning_recon.io.mri.grid import Grid
from lightning_recon.io.mri.readouts import Encoding, Readouts

_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_AXIAL = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]])
"""Directions of readout, phase and slice for a file that gives none: those that a fastMRI file gets."""
_SAME_DIRECTION = 1e-2
_SAME_PLACE = 0.05
"""Millimetres. Positions are stored in single precision, and rounded by some converters."""


NOT_ONE_STACK = "The slices are not parallel and evenly spaced, so only the first is placed rightly."


def slices_by_position(image: Readouts) -> Readouts:
    """Return one readout of each slice, in their order along the normal. Counters follow the order of excitation."""
    slices = image.where(np.unique(image["slice"], return_index=True)[1])
    if not _are_parallel(slices):
        return slices
    return slices.where(np.argsort(slices["position"] @ slices["directions"][0, 2], kind="stable"))


def is_one_stack(slices: Readouts) -> bool:
    """Return whether ordered slices are parallel and evenly spaced, so that one affine map places them all."""
    steps = np.diff(slices["position"], axis=0)
    return _are_parallel(slices) and np.allclose(steps, steps[:1], atol=_SAME_PLACE)


def _are_parallel(slices: Readouts) -> bool:
    return np.allclose(slices["directions"], slices["directions"][0], atol=_SAME_DIRECTION)


def affine_of(slices: Readouts, encoding: Encoding, grid: Grid, order: tuple[int, ...]) -> np.ndarray | None:
    """Return the map from (column, row, slice) of the shown image to RAS millimetres.

    `order` says which of readout (0), phase (1) and partition (2) runs along each of these three.
    """
    if encoding.field_of_view is None:
        return None
    directions, position = slices["directions"][0].astype(float), slices["position"][0].astype(float)
    if not np.allclose(directions @ directions.T, np.eye(3), atol=_SAME_DIRECTION):
        directions = _AXIAL
    elif encoding.is_mirrored:
        directions[: 3 if grid.size[2] > 1 else 2] *= -1
    steps = directions * (np.array(encoding.field_of_view) / grid.size)[:, None]
    if len(slices) > 1 and is_one_stack(slices):
        between = (slices["position"][-1] - position) / (len(slices) - 1)
        if abs(between @ directions[2]) > _SAME_PLACE:
            steps[2] = between
    # The readout is cropped around its centre, and the other axes as `center_crop` does.
    middle = [size // 2 - (size - shown) // 2 for size, shown in zip(grid.size, grid.shown, strict=True)]
    middle[0] = grid.shown[0] // 2
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps[list(order)].T, position - middle @ steps
    return _TO_RAS @ affine
