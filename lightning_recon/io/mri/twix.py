"""Siemens twix (`meas_*.dat`), as the VB and the VD, VE and XA software lines write it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lightning_recon.errors import reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.mri.assembly import assemble
from lightning_recon.io.mri.readouts import (
    READOUT,
    Encoding,
    FlagBits,
    Readouts,
    commonest,
    complete_table,
    has_flag,
    unsupported,
)
from lightning_recon.io.mri.twix_blocks import KIND, Layout, layout_of, measurement_spans, read_measurement
from lightning_recon.io.mri.twix_protocol import Protocol

_COUNTERS = ("line", "average", "slice", "partition", "echo", "phase", "repetition", "set", "segment")
"""In the order stored. Five more follow, which a sequence uses as it likes."""
_BITS = FlagBits(
    noise=25,
    calibration=22,
    calibration_and_image=23,
    reversed=24,
    ghost_navigator=21,
    # Feedback, phase stabilisation, multi-band references, dummy scans and FID navigators.
    no_image=(1, 2, 14, 15, 38, 39, 51, 60),
)
_OTHER_GAIN, _LAST_OF_ALL = 10, 11
"""The bits of the flags that ask for the raw data correction, and that mark a measurement's last readout."""
_NOISE_DURATION = 7680
"""Microseconds. A noise readout within an imaging measurement lasts this long, whatever the image's bandwidth."""


def recognises(path: Path) -> bool:
    return layout_of(path) is not None


def read(path: Path) -> Acquisition:
    """Describe the Cartesian k-space of the last measurement. Without a noise scan, it gets an earlier one's."""
    layout = layout_of(path)
    assert layout is not None, "recognises comes first"
    with reading(path, KIND):
        *earlier, last = measurement_spans(path, layout)
        protocol, heads, table = _measurement(path, layout, last)
        require_plausible(path, protocol.matrix[::-1])
        if not protocol.is_pulseq:
            table["dwell"] = np.where(table["is_noise"], _NOISE_DURATION / table["samples"], table["dwell"])
        image = heads[table["is_image"]]
        encoding = _encoding(protocol, image, table[table["is_image"]]) if len(image) else Encoding()
        while earlier and not table["is_noise"].any():
            adjustment = _measurement(path, layout, earlier.pop())[2]
            table = np.concatenate([adjustment[adjustment["is_noise"]], table])
    readouts = Readouts(path, table, partial(layout.fetch, path))
    if kind := protocol.unsupported_kind():
        raise unsupported(readouts, kind)
    acquisition = assemble(readouts, encoding)
    return replace(acquisition, warnings=(*acquisition.warnings, *_warnings(heads, readouts, encoding)))


def _warnings(heads: np.ndarray, readouts: Readouts, encoding: Encoding) -> Iterator[str]:
    if has_flag(heads["flags"], _OTHER_GAIN).any():
        yield "Some readouts were taken at another receiver gain, which is not corrected."
    lines = np.unique(readouts["line"][readouts["is_image"]])
    if encoding.matrix and len(lines) > 1 and not has_flag(heads["flags"], _LAST_OF_ALL).any():
        end = (encoding.center[0] or 0) + encoding.matrix[1] // 2
        if end - lines[-1] > 2 * np.diff(lines).max():
            yield f"The scan seems to have been stopped: it ends at line {lines[-1]} of {end}, with no closing mark."


def _encoding(protocol: Protocol, heads: np.ndarray, image: np.ndarray) -> Encoding:
    line, partition = (commonest(steps) for steps in heads["center_steps"].T)
    # Bipolar echoes are reversed too, but each is an image of its own.
    alternates = np.ptp(image["is_reversed"][image["echo"] == image["echo"][0]].astype(int)) > 0
    return protocol.encoding(commonest(image["samples"]), (line, partition), bool(alternates))


def _measurement(path: Path, layout: Layout, span: range) -> tuple[Protocol, np.ndarray, np.ndarray]:
    """Return a measurement's protocol, the heads of its blocks, and the table of readouts that they make."""
    text, heads, addresses = read_measurement(path, layout, span)
    protocol, table, flags = Protocol(text), np.zeros(len(heads), READOUT), heads["flags"]
    table["address"], table["dwell"] = addresses, protocol.dwell
    for name in ("tick", "samples", "coils", "center", "off_center", "position"):
        table[name] = heads[name]
    for name, values in zip(_COUNTERS, heads["counters"].T, strict=False):
        table[name] = values
    table["other"] = np.unique(heads["counters"][:, len(_COUNTERS) :], axis=0, return_inverse=True)[1].ravel()
    table["discard_before"], table["discard_after"] = heads["discards"].T
    is_turned = np.linalg.norm(np.nan_to_num(heads["quaternion"].astype(float)), axis=1) > 0.5
    if is_turned.any():
        # The quaternion has its scalar first. Its matrix has the columns phase, readout and slice.
        turns = Rotation.from_quat(np.roll(heads["quaternion"][is_turned], -1, axis=1)).as_matrix()
        table["directions"][is_turned] = turns.transpose(0, 2, 1)[:, [1, 0, 2]]
    complete_table(table, flags, _BITS)
    return protocol, heads, table
