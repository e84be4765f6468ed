"""Volumes from a tilted gantry, whose slices are shifted against each other within their planes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lightning_recon.io.output import Output, Page
from lightning_recon.physics.intensity import AIR_HU

_NEGLIGIBLE_SHIFT = 0.05
"""In pixels, over the whole volume. Rounded positions in a DICOM header cause this much."""


def right_angled(affine: np.ndarray) -> np.ndarray:
    """Return the affine map with its axes at right angles, the same first slice and the same slice planes."""
    directions, lengths = np.linalg.qr(affine[:3, :3])
    result = affine.astype(float)
    result[:3, :3] = directions * np.diag(lengths)
    return result


def is_tilted(output: Output) -> bool:
    """Return whether axes at right angles would misplace any voxel noticeably."""
    affine = output.placement
    last_voxel = np.array([*output.shape[::-1], 1][:3]) - 1
    errors = (affine - right_angled(affine))[:3, :3] * last_voxel
    pixel = np.linalg.norm(affine[:3, :2], axis=0).min()
    return bool(np.linalg.norm(errors, axis=0).sum() > _NEGLIGIBLE_SHIFT * pixel)


def untilt(output: Output) -> Output:
    """Return the volume on a right-angled grid, each slice moved within its plane by linear interpolation.

    The grid grows so that nothing is cut off. New pixels are air in HU, and otherwise 0.
    """
    from scipy.ndimage import affine_transform

    if not is_tilted(output):
        return output
    *leading, height, width = output.shape
    depth = leading[-1] if leading else 1
    affine = right_angled(output.placement)
    to_new = np.linalg.solve(affine, output.placement)[:2, :3]  # From old (column, row, slice) to new pixels.
    reach = (to_new * (width - 1, height - 1, depth - 1)).round(3)
    low, high = np.floor(reach.clip(max=0).sum(axis=1)), np.ceil(reach.clip(min=0).sum(axis=1))
    affine[:3, 3] += affine[:3, :2] @ low
    new_width, new_height = (math.ceil(side) + 1 for side in high - low)
    to_old = np.linalg.inv(to_new[:, :2])

    def pages() -> Iterator[Page]:
        for index, (image, _) in enumerate(output.pages):
            offset = to_old @ (low - index % depth * to_new[:, 2])
            moved = affine_transform(
                image.T,
                to_old,
                offset,
                (new_width, new_height),
                order=1,
                mode="grid-constant",
                cval=AIR_HU if output.hounsfield else 0,
            )
            yield moved.T, None

    return replace(output, shape=(*leading, new_height, new_width), pages=pages(), affine=affine)
