"""Scans whose header is a placeholder, as Pulseq's is: the energy of the readouts shows how they are laid out."""

import numpy as np

from lightning_recon.io.mri.readouts import FRAME_COUNTERS, Readouts, commonest, unsupported

_FEWEST_LINES = 16
_STRONG = 0.25
"""A Cartesian line with this share of the strongest one's energy lies in the central half of k-space."""
_IMAGES_COMPARED = 3
"""Only so many of the strongest images are compared. Outer partitions and slices may hold only noise."""
_PARTITION_CONTRAST = 10
"""The central partition of a 3-D scan has over this many times the median one's energy. Slices are more alike."""
_EPI_SHARED_TICKS = 0.4
"""The clock ticks every 2.5 ms. With this share of readouts in their predecessor's tick, they are 1.5 ms apart."""


def label_readouts(readouts: Readouts) -> tuple[Readouts, str]:
    """Return the readouts with centres and line counters, and a sentence on what was assumed."""
    is_image = readouts["is_image"] & (
        readouts["samples"] == commonest(readouts["samples"][readouts["is_image"]])
    )
    readouts = readouts.with_columns(is_image=is_image, center=readouts["samples"] // 2)
    image = readouts.where(is_image)
    gaps = np.diff(image["tick"])
    if gaps.any() and np.mean(gaps == 0) > _EPI_SHARED_TICKS and not image["is_reversed"].any():
        raise unsupported(readouts, "readouts as close in time as EPI's, with no mark on the reversed ones")
    energy = np.array([np.square(np.abs(samples), dtype=float).sum() for samples in image.samples()])
    sentence = (
        "The header is a placeholder, so the matrix is that of the readouts and the voxel size is unknown."
    )
    if image.count("line") == 1:
        image, layout = _numbered_in_order(image, energy)
        table = readouts.table.copy()
        table[is_image] = image.table
        readouts = Readouts(readouts.path, table, readouts.fetch)
        sentence += f" The lines are not numbered, and are taken in the order of acquisition, as {layout}."
    profile = np.bincount(image["line"], np.nan_to_num(energy)) / np.maximum(np.bincount(image["line"]), 1)
    strong = np.flatnonzero(profile >= _STRONG * profile.max())
    if len(profile) < _FEWEST_LINES or np.ptp(strong) > len(profile) / 2 or not _peaks_inside(profile):
        raise unsupported(
            readouts,
            "readouts that do not cross k-space line by line (radial, spiral, reordered or spectroscopy)",
        )
    return readouts, sentence


def _peaks_inside(profile: np.ndarray) -> bool:
    """Return whether a profile peaks away from its ends, as it does even with partial Fourier."""
    return bool(len(profile) / 8 <= profile.argmax() <= len(profile) * 7 / 8)


def _numbered_in_order(image: Readouts, energy: np.ndarray) -> tuple[Readouts, str]:
    """Number the lines of each image that the other counters tell apart, and split those that hold several."""
    keys = np.stack([image[name] for name in ("slice", "partition", "average", *FRAME_COUNTERS)], axis=1)
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.empty(len(image), int)
    order[np.argsort(group, kind="stable")] = np.concatenate([np.arange(size) for size in np.bincount(group)])
    count, samples = int(order.max()) + 1, int(image["samples"][0])
    if group.any():
        return image.with_columns(line=order), f"images of {count} lines"
    for lines in range(max(_FEWEST_LINES, samples // 8), count // 2 + 1):
        if count % lines == 0 and _peak_together(blocks := energy.reshape(-1, lines), lines // 16):
            totals = blocks.sum(axis=1)
            is_3d = totals.max() > _PARTITION_CONTRAST * np.median(totals) and _peaks_inside(totals)
            outer = "partition" if is_3d else "slice"
            labelled = image.with_columns(line=order % lines, **{outer: order // lines})
            return labelled, f"{len(blocks)} {outer}s of {lines} lines"
    # Slices or echoes in the inner loop give one broad peak, so only a square matrix reveals them.
    images = count // samples
    if images > 1 and count % samples == 0 and _peak_together(energy.reshape(-1, images).T, 0):
        labelled = image.with_columns(line=order // images, slice=order % images)
        return labelled, f"{images} interleaved images of {samples} lines"
    return image.with_columns(line=order), f"one image of {count} lines"


def _peak_together(blocks: np.ndarray, tolerance: int) -> bool:
    """Return whether the strongest rows of `(images, lines)` energies all have a clear peak at one inner line."""
    strongest = blocks[np.argsort(blocks.sum(axis=1))[-_IMAGES_COMPARED:]]
    is_clear = (strongest[:, [0, -1]].max(axis=1) < _STRONG * strongest.max(axis=1)).all()
    return bool(is_clear and np.ptp(strongest.argmax(axis=1)) <= tolerance and _peaks_inside(strongest[-1]))
