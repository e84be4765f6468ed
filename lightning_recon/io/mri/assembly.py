"""From the readouts of a scanner's raw file, in any format, to Cartesian k-space."""

from dataclasses import dataclass, field

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray, lazy_blocks
from lightning_recon.io.limits import MOST_COILS, require_plausible
from lightning_recon.io.mri.epi import has_both_directions, with_forward_layout
from lightning_recon.io.mri.frames import Frame, ImageReader, ReadoutsByImage
from lightning_recon.io.mri.grid import Grid
from lightning_recon.io.mri.noise_scan import noise_covariance
from lightning_recon.io.mri.placement import NOT_ONE_STACK, affine_of, is_one_stack, slices_by_position
from lightning_recon.io.mri.readouts import (
    FRAME_COUNTERS,
    Encoding,
    Readouts,
    contradiction,
    readout_facts,
    unsupported,
)
from lightning_recon.io.mri.unlabelled import label_readouts

_PLACE_COUNTERS = ("line", "partition", "slice", *FRAME_COUNTERS)
"""The counters that together say where in k-space, and in which image, a readout belongs."""
_ACROSS_PARTITIONS, _ACROSS_READOUT = (1, 0, 2), (1, 2, 0)
"""Which of readout (0), phase (1) and partition (2) runs along the image's columns, rows and slices."""


@dataclass
class _Comments:
    """The sentences that become the acquisition's `remarks` and `warnings`."""

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def assemble(readouts: Readouts, encoding: Encoding) -> Acquisition:
    """Describe k-space `([time], [slice], coil, y, x)`, which is read one 2-D slice or 3-D frame at a time."""
    comments, coils = _Comments(), coil_count(readouts)
    readouts = with_forward_layout(readouts)
    if encoding.matrix is None or readouts.where(readouts["is_image"]).count("line") == 1:
        readouts, assumed = label_readouts(readouts)
        encoding = Encoding(is_epi=encoding.is_epi, separate_calibration=encoding.separate_calibration)
        comments.warnings.append(assumed)
    image, reference = _image_and_reference(readouts, encoding, comments)
    grid, images = Grid.of(image, encoding), ReadoutsByImage(image)
    navigators = ReadoutsByImage(
        readouts.where(readouts["is_ghost_navigator"] & (readouts["coils"] == coils))
    )
    _check_directions(readouts, images, navigators, encoding, comments)
    slices, frames = slices_by_position(image), _shared_frames(image, images, comments)
    is_3d = grid.size[2] > 1
    order = _ACROSS_READOUT if is_3d and not _has_whole_partitions(image, reference) else _ACROSS_PARTITIONS
    if order == _ACROSS_READOUT:
        comments.remarks.append("The partitions are undersampled, so each slice lies across the readout.")
    _comment_on_layout(slices, grid, comments)

    def kspace(source: ReadoutsByImage, on: Grid) -> LazyArray:
        reader = ImageReader(source, navigators, encoding, on, coils)
        return _lazy_kspace(reader, slices["slice"].tolist(), frames, order)

    data = kspace(images, grid)
    require_plausible(readouts.path, data.shape)
    has_reference = coils > 1 and len(reference) > 0
    return Acquisition(
        readouts.path,
        data,
        axes=("time", "slice", "coil", "y", "x")[-data.ndim :],
        holds="kspace",
        encoded_slices=is_3d,
        shown_slices=grid.shown[order[2]] if is_3d else None,
        crop=(grid.shown[order[1]], grid.shown[order[0]]),
        affine=affine_of(slices.where(np.arange(1)) if is_3d else slices, encoding, grid, order),
        calibration=kspace(ReadoutsByImage(reference), grid.around(reference)) if has_reference else None,
        coil_noise=_coil_noise(readouts, image, grid, comments),
        sampling_is_known=True,
        facts=readout_facts(readouts),
        remarks=tuple(comments.remarks),
        warnings=tuple(comments.warnings),
    )


def coil_count(readouts: Readouts) -> int:
    """Return the number of coils in the image readouts, or refuse a file in which it varies."""
    path, coils = readouts.path, np.unique(readouts["coils"][readouts["is_image"]])
    if coils.size == 0:
        raise unsupported(readouts, "only noise, calibration or navigator readouts")
    if coils[-1] > MOST_COILS:
        raise InputError(f"{path} declares {coils[-1]} coils, above the limit of {MOST_COILS}; compress them")
    if coils.size > 1 or coils[0] == 0:
        raise contradiction(path, f"its image readouts have from {coils[0]} to {coils[-1]} coils")
    return int(coils[0])


def _image_and_reference(
    readouts: Readouts, encoding: Encoding, comments: _Comments
) -> tuple[Readouts, Readouts]:
    """Return the readouts that make the images, and those of a reference scan for the coil maps.

    The second are empty if every image holds its own calibration lines.
    """
    is_image = readouts["is_image"]
    is_calibration = readouts["is_calibration"] & (readouts["coils"] == readouts["coils"][is_image][0])
    if unused := int(
        (~(is_image | is_calibration | readouts["is_noise"] | readouts["is_ghost_navigator"])).sum()
    ):
        comments.remarks.append(f"{unused} readouts, such as navigators and dummy scans, are left out.")
    image, reference = readouts.where(is_image), readouts.where(is_calibration)
    extra, both = readouts.where(is_calibration & ~is_image), readouts.where(is_image | is_calibration)
    if len(extra) and (
        encoding.separate_calibration
        or both.count(*_PLACE_COUNTERS) < image.count(*_PLACE_COUNTERS) + extra.count(*_PLACE_COUNTERS)
        or both.count("samples") > image.count("samples")
        or both.count("slice", *FRAME_COUNTERS) > image.count("slice", *FRAME_COUNTERS)
    ):
        comments.remarks.append(f"{len(reference)} calibration readouts are a scan of their own.")
        return image, reference
    is_in_every_image = reference.count("slice", *FRAME_COUNTERS) == both.count("slice", *FRAME_COUNTERS)
    return both, reference.where(np.zeros(0, int)) if is_in_every_image else reference


def _check_directions(
    readouts: Readouts,
    images: ReadoutsByImage,
    navigators: ReadoutsByImage,
    encoding: Encoding,
    comments: _Comments,
) -> None:
    """Refuse EPI whose ghost cannot be corrected, and say what is done with reversed readouts."""
    keys = [(number, frame) for number, frames in images.rows.items() for frame in frames]
    alternating = [key for key in keys if has_both_directions(images.get(*key))]
    if alternating and all(has_both_directions(navigators.get(*key)) for key in alternating):
        ramps = "regridded from its ramps and " if encoding.ramp else ""
        comments.remarks.append(
            f"The EPI is {ramps}corrected for its ghost by its navigators, but not for distortion."
        )
    elif encoding.is_epi:
        raise unsupported(readouts, "EPI without the navigators and marked directions that correct its ghost")
    elif alternating:
        comments.warnings.append(
            "Readouts alternate in direction, as in EPI, with no navigators; expect a ghost."
        )


def _shared_frames(image: Readouts, images: ReadoutsByImage, comments: _Comments) -> list[Frame]:
    """Return the frames that every slice has, in order."""
    frames, every = images.shared_frames(), set.union(*map(set, images.rows.values()))
    if len(frames) < len(every):
        comments.warnings.append(
            f"{len(every) - len(frames)} frames that only some slices have are left out."
        )
    if len(frames) > 1:
        counts = {
            name: len(set(values))
            for name, values in zip(FRAME_COUNTERS, zip(*frames, strict=True), strict=True)
        }
        varied = ", then ".join(f"{name} ({count})" for name, count in counts.items() if count > 1)
        comments.remarks.append(f"The first axis holds {len(frames)} frames, ordered by {varied}.")
    if image.count("average", *_PLACE_COUNTERS) > image.count(*_PLACE_COUNTERS):
        comments.remarks.append(f"{image.count('average')} averages are averaged.")
    if repeated := len(image) - image.count("average", "segment", *_PLACE_COUNTERS):
        comments.warnings.append(
            f"{repeated} readouts have the counters of another, and are averaged with it."
        )
    return frames


def _has_whole_partitions(*scans: Readouts) -> bool:
    """Return whether each line of each image has the same unbroken run of partitions."""
    return all(
        scan.count(*_PLACE_COUNTERS)
        == scan.count("line", *_PLACE_COUNTERS[2:]) * (np.ptp(scan["partition"]) + 1)
        for scan in scans
        if len(scan)
    )


def _comment_on_layout(slices: Readouts, grid: Grid, comments: _Comments) -> None:
    if grid.shown[0] < grid.size[0]:
        comments.remarks.append(
            f"Readout oversampling is removed, from {grid.size[0]} to {grid.shown[0]} samples."
        )
    if len(slices) > 1 and grid.size[2] > 1:
        comments.warnings.append(
            f"The {len(slices)} slabs follow each other on the first axis, placed as the first."
        )
    elif not is_one_stack(slices):
        comments.warnings.append(NOT_ONE_STACK)
    if (np.diff(slices["slice"]) < 0).any():
        comments.remarks.append(
            "The slices are ordered by position, which is not the order of their counters."
        )


def _lazy_kspace(
    reader: ImageReader, slices: list[int], frames: list[Frame], order: tuple[int, ...]
) -> LazyArray:
    """Return all images as one array. The slice axis of a 3-D scan is still in k-space."""
    sides = (reader.grid.shown[0], *reader.grid.size[1:])
    columns, rows, depth = (sides[axis] for axis in order)
    block: tuple[int, ...] = (reader.coils, rows, columns)
    leading: tuple[int, ...] = (len(frames), len(slices))
    if reader.grid.size[2] > 1:
        leading, block = (len(frames) * len(slices),), (depth, *block)
    while leading[:1] == (1,):
        leading = leading[1:]

    def read(number: int) -> np.ndarray:
        kspace = reader(slices[number % len(slices)], frames[number // len(slices)])
        return kspace.transpose(order[2] + 1, 0, order[1] + 1, order[0] + 1).reshape(block)

    return lazy_blocks(leading, block, read)


def _coil_noise(readouts: Readouts, image: Readouts, grid: Grid, comments: _Comments) -> np.ndarray | None:
    """Return the noise covariance in a sample of the averaged k-space, for a scan with several coils."""
    noise = readouts.where(readouts["is_noise"])
    if len(noise) == 0 or image["coils"][0] == 1:
        return None
    if (covariance := noise_covariance(noise, image, grid)) is None:
        comments.remarks.append("The noise scan is not used: it is empty, too short, or from other coils.")
        return None
    comments.remarks.append("The coils' noise is taken from the noise scan.")
    return covariance * image.count(*_PLACE_COUNTERS) / len(image)
