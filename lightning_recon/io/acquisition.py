"""What a reader finds in a file of measurements."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lightning_recon.io.lazy import LazyArray

Contents = Literal["counts", "transmission", "line-integrals", "kspace", "images"]


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A file's array, and what the file says about it. A field is `None` where the file is silent.

    Readers only describe. Guesses, corrections and operators are left to `preparation`.

    Attributes:
        data: the measurements as stored, not yet read.
        axes: a name for each axis of `data`. CT has view, row, bin and slice; MRI has time, slice, coil,
            and y and x or else shot and sample.
        holds: what the values are.
        angles: one for each view.
        angle_unit: the unit of `angles`.
        default_angles: what the format's standard prescribes if there are none, as for `--angles`.
        flats: open-beam pictures, `(frames, rows, bins)`.
        darks: pictures with the beam off, `(frames, rows, bins)`.
        bin_width: the width of a detector bin, in millimetres.
        distances: from the rotation axis to the source and to the detector, in millimetres.
        is_cone: whether the rays spread across the detector's rows too.
        center_row: the detector row that faces the source, counted from the top of the pictures.
        white_level: what the open beam reads in pictures that the scanner has flat-field corrected.
        missing_file: the name of the first file that a numbered series of pictures lacks.
        mask: nonzero where k-space was sampled, in the shape in which it is stored.
        acquired_columns: `(x,)`, false where k-space is only padding.
        encoded_slices: whether the slice axis is in k-space too, as in a 3-D scan.
        crop: (H, W) of the image's centre that is meant to be shown.
        affine: 4x4 map from (column, row, slice) of the shown image to RAS millimetres.
        bart_dimensions: for a BART file, the dimension that each axis of `data` is stored in.
        flat_positions: `(frames,)`: for each frame of `flats`, how many projections were taken before it.
        angle_source: the name of the array or file that `angles` come from, where the reader had a choice.
        remarks: sentences on what the reader left out, which become notes.
        warnings: sentences on parts of the file that could not be used.
        calibration: k-space of a reference scan for the coil maps, with the axes and shape of `data`, and zero
            where it was not sampled. Calibration lines that are part of the image are in `data` instead.
        coil_noise: complex `(coils, coils)` covariance `E[n n^H]` of the noise in one sample of `data`.
        sampling_is_known: whether each readout was placed by the file's own counters. Then `data` is centred
            Cartesian k-space with the axes named, and exactly zero where not sampled: nothing is to be guessed.
        shown_slices: for `encoded_slices`, how many central slices lie inside the slab that was asked for.
        trajectory: of non-Cartesian k-space, as stored. If `sampling_is_known` it is `(frames, slices or 1, shots,
            samples, 2)`, and `crop` is the image's size.
        trajectory_source: the name of the array that it comes from.
        facts: what else `info` prints, by name.
    """

    path: Path
    data: LazyArray
    axes: tuple[str, ...] | None = None
    holds: Contents | None = None

    angles: np.ndarray | None = None
    angle_unit: Literal["degrees", "radians"] | None = None
    default_angles: str | None = None
    flats: LazyArray | None = None
    darks: LazyArray | None = None
    bin_width: float | None = None
    distances: tuple[float, float] | None = None

    mask: np.ndarray | None = None
    acquired_columns: np.ndarray | None = None
    encoded_slices: bool = False
    crop: tuple[int, int] | None = None
    affine: np.ndarray | None = None
    bart_dimensions: tuple[int, ...] | None = None

    flat_positions: np.ndarray | None = None
    angle_source: str | None = None
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    calibration: LazyArray | None = None
    coil_noise: np.ndarray | None = None
    sampling_is_known: bool = False
    shown_slices: int | None = None
    trajectory: np.ndarray | None = None
    trajectory_source: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    is_cone: bool = False
    center_row: float | None = None
    white_level: float | None = None
    missing_file: str | None = None
