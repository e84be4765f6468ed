"""ISMRMRD (also called MRD) in HDF5: an XML header, and one record for each readout."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from lightning_recon.errors import InputError, SeveralArrays, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5_checks import require_decodable
from lightning_recon.io.limits import BEST_COMPRESSION, require_plausible, require_stored
from lightning_recon.io.mri.assembly import assemble
from lightning_recon.io.mri.ismrmrd_encoding import IsmrmrdEncoding
from lightning_recon.io.mri.readouts import (
    FRAME_COUNTERS,
    READOUT,
    FlagBits,
    Readouts,
    commonest,
    complete_table,
    contradiction,
    cut_off,
    has_flag,
    unsupported,
)
from lightning_recon.io.mri.shot_assembly import assemble_shots

_KIND = "ISMRMRD"
_BLOCK = 256
"""Records read at once: 32 MB of 32 coils and 512 samples."""
_MOST_RECORDS = 2**24
_SHORTEST_IMAGE = 0.9
"""A last image with less than this share of the others' readouts is cut off. Interleaved frames differ slightly."""
# Bits of a record's flags. The standard numbers them from 1, so each of its numbers is one higher.
_BITS = FlagBits(
    noise=18,
    calibration=19,
    calibration_and_image=20,
    reversed=21,
    ghost_navigator=23,
    # Navigators, feedback, dummy scans, surface coil correction and phase stabilisation.
    no_image=(22, 25, 26, 27, 28, 29, 30),
)
_LAST_OF_ALL, _LAST_OF_A_LOOP = 24, (1, 3, 5, 7, 9, 11, 13, 15)
_COMPRESSED = (52, 53, 54, 55)
_COUNTERS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "echo": "contrast",
    **{name: name for name in ("slice", "average", "segment", "phase", "set", "repetition")},
}
_FIELDS = {
    "coils": "active_channels",
    "samples": "number_of_samples",
    "center": "center_sample",
    "discard_before": "discard_pre",
    "discard_after": "discard_post",
    "tick": "acquisition_time_stamp",
    "dwell": "sample_time_us",
    "position": "position",
}


def recognises(path: Path, key: str | None = None) -> bool:
    return bool(_scan_groups(path, key))


def read(path: Path, key: str | None = None) -> Acquisition:
    """Describe the k-space of a file's only scan, or of the one in the group that `key` names."""
    group, *others = _scan_groups(path, key)
    if others:
        raise SeveralArrays(f"{path} holds {len(others) + 1} ISMRMRD scans; name one's group with --key")
    with reading(path, _KIND), h5py.File(path) as file:
        if "xml" not in file[group]:
            raise cut_off(path, "it has ISMRMRD readouts and no header")
        root = ElementTree.fromstring(np.ravel(file[group]["xml"][()])[0])
        if matrix := IsmrmrdEncoding(path, root, 0).encoding().matrix:
            require_plausible(path, tuple(max(side, 1) for side in matrix[::-1]))
        table, flags, spaces = _read_heads(path, file[group]["data"])
        space = commonest(spaces[table["is_image"]]) if table["is_image"].any() else 0
        header = IsmrmrdEncoding(path, root, space)
        table["is_image"] &= spaces == space
        for other in set(spaces[table["is_calibration"]].tolist()) - {space}:
            if IsmrmrdEncoding(path, root, other).field_of_view() != header.field_of_view():
                table["is_calibration"] &= spaces != other
        readouts = Readouts(path, table, partial(_fetch, path, f"{group}/data"))
        if kind := header.unsupported_trajectory():
            raise unsupported(readouts, kind)
        encoding = header.encoding()
    if has_flag(flags, *_COMPRESSED).any():
        raise unsupported(readouts, "compressed readouts")
    if table["is_image"].any() and not has_flag(flags, _LAST_OF_ALL).any():
        ends_a_loop = has_flag(flags[table["is_image"]][-1:], *_LAST_OF_A_LOOP).any()
        _require_complete(readouts.where(table["is_image"]), header, bool(ends_a_loop))
    if header.is_cartesian():
        return assemble(readouts, encoding)
    if shape := header.image_matrix():
        require_plausible(path, shape)
    return assemble_shots(readouts, encoding, shape, partial(_fetch_trajectories, path, f"{group}/data"))


def _scan_groups(path: Path, key: str | None) -> list[str]:
    """Return the names of the groups that hold readouts. The usual name is "dataset", but any may be used."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        names = list(file) if key is None else [key.strip("/").removesuffix("/data")]
        groups = {name: file.get(name) for name in names if name}
        records = {name: group.get("data") for name, group in groups.items() if isinstance(group, h5py.Group)}
        return [
            name
            for name, data in records.items()
            if isinstance(data, h5py.Dataset) and {"head", "traj", "data"} <= set(data.dtype.names or ())
        ]


def _read_heads(path: Path, records: h5py.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the table of readouts, and each one's flags and number of its encoding."""
    count = len(records)
    if count > _MOST_RECORDS:
        raise InputError(f"{path} declares {count} readouts, above the limit of {_MOST_RECORDS}; split it")
    packing = BEST_COMPRESSION if require_decodable(path, records) else 1
    require_stored(path, count * records.dtype["head"].itemsize, packing * records.id.get_storage_size())
    table, flags, spaces = np.zeros(count, READOUT), np.zeros(count, np.uint64), np.zeros(count, int)
    for start in range(0, count, _BLOCK):
        block = slice(start, start + _BLOCK)
        # Whole records are read: asked for the heads alone, HDF5 loads the samples too and never frees them.
        whole = records[block]
        heads, rows = whole["head"], table[block]
        for ours, theirs in _COUNTERS.items():
            rows[ours] = heads["idx"][theirs]
        for ours, theirs in _FIELDS.items():
            rows[ours] = heads[theirs]
        rows["directions"] = np.stack([heads[f"{name}_dir"] for name in ("read", "phase", "slice")], axis=1)
        flags[block], spaces[block] = heads["flags"], heads["encoding_space_ref"]
        sizes = np.array([len(values) for values in whole["data"]])
        wrong = (sizes != 2 * rows["coils"].astype(int) * rows["samples"]) & ~has_flag(
            flags[block], *_COMPRESSED
        )
        if wrong.any():
            raise contradiction(
                path, f"readout {start + wrong.argmax()} does not hold the samples that it declares"
            )
    table["address"] = np.arange(count)
    complete_table(table, flags, _BITS)
    return table, flags, spaces


def _fetch(path: Path, name: str, table: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the complex `(coils, samples)` of each row of a table of readouts."""
    with reading(path, _KIND), h5py.File(path) as file:
        records = file[name]
        for start in range(0, len(table), _BLOCK):
            rows = table[start : start + _BLOCK]
            for row, values in zip(rows, records[rows["address"]]["data"], strict=True):
                yield np.asarray(values, np.float32).view(np.complex64).reshape(row["coils"], row["samples"])


def _fetch_trajectories(path: Path, name: str, table: np.ndarray) -> np.ndarray | None:
    """Return `(readouts, samples, dimensions)` for readouts of one length, or `None` if none has a trajectory."""
    with reading(path, _KIND), h5py.File(path) as file:
        blocks = (
            file[name][table["address"][start : start + _BLOCK]] for start in range(0, len(table), _BLOCK)
        )
        stored = [np.array(values, np.float32) for block in blocks for values in block["traj"]]
    lengths, samples = set(map(len, stored)), int(table["samples"][0])
    if lengths == {0}:
        return None
    if len(lengths) > 1 or min(lengths) % samples or min(lengths) < 2 * samples:
        raise contradiction(
            path, f"its readouts have {samples} samples, and not as many points of a trajectory"
        )
    return np.stack(stored).reshape(len(table), samples, -1)


def _require_complete(image: Readouts, header: IsmrmrdEncoding, ends_a_loop: bool) -> None:
    """Refuse a scan that stops short of its header's limits. HDF5 stays valid when a transfer breaks off."""
    if image.count("line") == 1:  # The header is a placeholder.
        return
    for ours, theirs in (("slice", "slice"), ("echo", "contrast"), ("repetition", "repetition")):
        highest = header.limit(theirs, "maximum")
        if highest is not None and image[ours].max() < highest:
            raise cut_off(image.path, f"it ends at {ours} {image[ours].max()}, and its header at {highest}")
    if ends_a_loop or not header.is_cartesian():  # Shots' counters need not follow the header's limits.
        return
    for name, theirs in (("line", "kspace_encoding_step_1"), ("partition", "kspace_encoding_step_2")):
        steps, last = np.unique(image[name]), image[name][-1]
        if len(steps) == 1 or last not in (steps[0], steps[-1]):
            continue
        side, outwards = ("maximum", 1) if last == steps[-1] else ("minimum", -1)
        limit = header.limit(theirs, side)
        if limit is not None and (limit - last) * outwards > 2 * np.diff(steps).max():
            raise cut_off(image.path, f"it ends at {name} {last}, and its header at {limit}")
    keys = np.stack([image[name] for name in ("slice", *FRAME_COUNTERS)], axis=1)
    is_last = (keys == keys[-1]).all(axis=1)
    fewest = min(np.unique(keys[~is_last], axis=0, return_counts=True)[1], default=0)
    if is_last.sum() < math.floor(_SHORTEST_IMAGE * fewest):
        raise cut_off(
            image.path, f"its last image has {is_last.sum()} readouts, and the others at least {fewest}"
        )
