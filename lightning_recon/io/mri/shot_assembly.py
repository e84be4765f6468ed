"""From the readouts of a radial or spiral raw file to an array of shots, with their trajectory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import lazy_blocks
from lightning_recon.io.limits import require_holdable, require_plausible
from lightning_recon.io.mri.assembly import coil_count
from lightning_recon.io.mri.frames import ReadoutsByImage
from lightning_recon.io.mri.grid import Grid, shortest_side
from lightning_recon.io.mri.noise_scan import noise_covariance
from lightning_recon.io.mri.placement import NOT_ONE_STACK, affine_of, is_one_stack, slices_by_position
from lightning_recon.io.mri.readouts import Encoding, Readouts, contradiction, readout_facts, unsupported

TrajectoryReader = Callable[[np.ndarray], np.ndarray | None]
"""Returns `(readouts, samples, dimensions)` for the rows of a table, or `None` if the file has no trajectory."""
_SAME_POINT = 1e-3
"""Points of a trajectory count as the same within this share of its largest coordinate."""
_CENTRAL_BAND = Grid((2,), (1,), ())
"""A grid with twofold oversampling, so that only the flat half of the receiver's band is used to measure noise."""


def assemble_shots(
    readouts: Readouts,
    encoding: Encoding,
    matrix: tuple[int, int] | None,
    read_trajectories: TrajectoryReader,
) -> Acquisition:
    """Describe samples `([time], [slice], coil, shot, sample)`. `matrix` is the size of the image that was asked for.

    Shots keep the order of acquisition. The partitions of a stack are its slice axis, still in k-space.
    """
    coils, image = coil_count(readouts), readouts.where(readouts["is_image"])
    if image.count("samples", "discard_before", "discard_after") > 1:
        raise unsupported(readouts, "shots of different lengths")
    kept = slice(int(image["discard_before"][0]), int(image["samples"][0] - image["discard_after"][0]))
    slices, is_stack = slices_by_position(image), image.count("partition") > 1
    if is_stack and len(slices) > 1:
        raise unsupported(readouts, "several slabs of stacked shots")
    rows, warnings = _rows_by_image(image, slices, is_stack)
    frames, depth, shots = rows.shape
    before, depth = _partitions(image, encoding) if is_stack else (0, depth)
    leading = {name: size for name, size in (("time", frames), ("slice", depth)) if size > 1}
    block = (coils, shots, kept.stop - kept.start)
    require_plausible(readouts.path, (*leading.values(), *block))
    require_holdable(readouts.path, block)

    def read(number: int) -> np.ndarray:
        if not 0 <= (place := number % depth - before) < rows.shape[1]:  # Partial Fourier.
            return np.zeros(block, np.complex64)
        return np.stack([one[:, kept] for one in image.where(rows[number // depth, place]).samples()], axis=1)

    if not is_one_stack(slices):
        warnings.append(NOT_ONE_STACK)
    trajectory = read_trajectories(image.table)
    shape = _image_shape(encoding, matrix)
    shown_depth = _shown_depth(encoding, depth) if is_stack else 1
    noise = readouts.where(readouts["is_noise"])
    return Acquisition(
        readouts.path,
        lazy_blocks(tuple(leading.values()), block, read),
        axes=(*leading, "coil", "shot", "sample"),
        holds="kspace",
        encoded_slices=is_stack,
        shown_slices=shown_depth if is_stack else None,
        crop=shape,
        affine=None
        if shape is None
        else _affine(slices, encoding, shape, depth if is_stack else 1, shown_depth),
        coil_noise=noise_covariance(noise, image, _CENTRAL_BAND) if coils > 1 else None,
        sampling_is_known=True,
        trajectory=None
        if trajectory is None
        else _in_plane(readouts, trajectory[rows][..., kept, :], is_stack),
        trajectory_source="the readouts",
        facts=readout_facts(readouts),
        warnings=tuple(warnings),
    )


def _rows_by_image(image: Readouts, slices: Readouts, is_stack: bool) -> tuple[np.ndarray, list[str]]:
    """Return the rows `(frames, slices or partitions, shots)` of the table, and warnings on those left out."""
    numbers = np.unique(image["partition"]) if is_stack else slices["slice"]
    images = ReadoutsByImage(image.with_columns(slice=image["partition"]) if is_stack else image)
    groups, frames = images.rows, images.shared_frames()
    shots = min(len(groups[number][frame]) for number in numbers for frame in frames)
    rows = np.array([[groups[number][frame][:shots] for number in numbers] for frame in frames])
    surplus = len(image) - rows.size
    return rows, [f"{surplus} readouts are left out, so that every image has {shots} shots."] * (surplus > 0)


def _partitions(image: Readouts, encoding: Encoding) -> tuple[int, int]:
    """Return how many partitions are missing before the first, and how many the whole stack has."""
    numbers = np.unique(image["partition"])
    if (np.diff(numbers) != 1).any():
        raise unsupported(image, "a stack of shots that skips partitions")
    low, high = int(numbers[0]), int(numbers[-1])
    declared = max(high + 1 - low, encoding.matrix[2] if encoding.matrix else 0)
    centre = encoding.center[1] or declared // 2
    if not low <= centre <= high:
        raise contradiction(
            image.path, f"its partitions run from {low} to {high}, and miss the centre at {centre}"
        )
    depth = max(declared, shortest_side(centre - low, high - centre))
    return depth // 2 - (centre - low), depth


def _in_plane(readouts: Readouts, points: np.ndarray, is_stack: bool) -> np.ndarray:
    """Return (y, x), with rows along the readout direction as in Cartesian files.

    Writers use a third value for the density weight or the partition, which is dropped.
    """
    third = points[..., 2:3]
    if third.size and third.min() < 0 and np.ptp(third, axis=-2).max() > _SAME_POINT * np.abs(points).max():
        raise unsupported(readouts, "a 3-D trajectory")
    points = points[..., :2]
    if is_stack and np.ptp(points, axis=1).max() > _SAME_POINT * np.abs(points).max():
        raise unsupported(readouts, "a stack whose shots turn from one partition to the next")
    return points[:, :1] if is_stack else points


def _image_shape(encoding: Encoding, matrix: tuple[int, int] | None) -> tuple[int, int] | None:
    """Return the size that was asked for, without interpolation to pixels finer than the readout resolves."""
    if matrix is None or not (encoding.matrix and encoding.field_of_view and encoding.shown):
        return matrix
    share = min(1, encoding.matrix[0] * encoding.shown[0] / encoding.field_of_view[0] / matrix[0])
    return max(1, round(share * matrix[0])), max(1, round(share * matrix[1]))


def _shown_depth(encoding: Encoding, depth: int) -> int:
    if not (encoding.shown and encoding.field_of_view):
        return depth
    return min(depth, max(1, round(depth * encoding.shown[2] / encoding.field_of_view[2])))


def _affine(
    slices: Readouts, encoding: Encoding, shape: tuple[int, int], depth: int, shown_depth: int
) -> np.ndarray | None:
    if encoding.shown is None:
        return None
    sides = (*encoding.shown[:2], (encoding.field_of_view or encoding.shown)[2])
    grid = Grid((*shape, depth), (*shape, shown_depth), ())
    return affine_of(slices, replace(encoding, field_of_view=sides), grid, (1, 0, 2))
