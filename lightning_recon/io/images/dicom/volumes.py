"""Telling apart the volumes of one series: echoes, time points and the like, which share their positions."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lightning_recon.io.images.dicom.frames import CONTRAST_TAGS, TIME_TAGS, DicomFrame, Tag

_SAME_POSITION = 0.01
"""Frames closer than this share of a voxel's shortest side lie at one position: files round their numbers."""


@dataclass(frozen=True)
class FrameGroup:
    """Frames of one series, and what sets them apart from its others, such as "echo time 4.9"."""

    frames: list[DicomFrame]
    traits: tuple[str, ...] = ()


def split_into_volumes(frames: list[DicomFrame]) -> list[FrameGroup]:
    """Return a series' volumes. A single slice that is followed over time stays one stack of frames."""
    groups = [FrameGroup(frames)]
    for name in CONTRAST_TAGS:
        groups = [part for group in groups for part in _split_by_tag(group, name)]
    return [part for group in groups for part in (split_in_time(group) if _is_repeated(group) else [group])]


def split_in_time(group: FrameGroup) -> list[FrameGroup]:
    """Return the time points of frames of one contrast. Where no tag numbers them, their order does."""
    groups = [group]
    for name in TIME_TAGS:
        groups = [part for one in groups for part in _split_by_tag(one, name)]
    return [part for one in groups for part in _split_by_order(one)]


def lies_at_one_position(frames: list[DicomFrame]) -> bool:
    return len(_by_position(frames)) == 1


def _by_position(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Return the frames at each position. Those that state none count as being at the same."""
    ordered = sorted(frames, key=lambda frame: frame.position or 0)
    gaps = np.diff([frame.position or 0 for frame in ordered])
    starts = [0, *(np.flatnonzero(gaps > _SAME_POSITION * np.abs(ordered[0].spacing).min()) + 1)]
    return [ordered[start:stop] for start, stop in zip(starts, [*starts[1:], len(ordered)], strict=True)]


def _is_repeated(group: FrameGroup) -> bool:
    """Return whether several slices were imaged again, unlike two CT runs that meet in a shared slice."""
    counts = [len(frames) for frames in _by_position(group.frames)]
    return len(counts) > 1 and 2 * sum(count > 1 for count in counts) >= len(counts)


def _split_by_tag(group: FrameGroup, name: str) -> list[FrameGroup]:
    """Split by a tag that differs between frames at one position, unless it also runs from slice to slice."""
    by_value: dict[Tag, list[DicomFrame]] = defaultdict(list)
    for frame in group.frames:
        by_value[frame.tags[name]].append(frame)
    if len(by_value) == 1:
        return [group]
    most_at_a_position = max(len({frame.tags[name] for frame in same}) for same in _by_position(group.frames))
    if most_at_a_position < len(by_value):
        return [group]
    values = sorted(by_value, key=lambda value: [(isinstance(one, str), one) for one in value])
    return [FrameGroup(by_value[value], (*group.traits, f"{name} {_as_text(value)}")) for value in values]


def _split_by_order(group: FrameGroup) -> list[FrameGroup]:
    """Make a volume of the first frame at each position, another of the second, and so on."""
    repeats: dict[int, list[DicomFrame]] = defaultdict(list)
    for same in _by_position(group.frames):
        for number, frame in enumerate(
            sorted(same, key=lambda frame: (frame.instance_number, frame.index)), 1
        ):
            repeats[number].append(frame)
    if len(repeats) == 1:
        return [group]
    return [FrameGroup(frames, (*group.traits, f"repeat {number}")) for number, frames in repeats.items()]


def _as_text(value: Tag) -> str:
    return "/".join(one if isinstance(one, str) else f"{one:g}" for one in value) or "not stated"
