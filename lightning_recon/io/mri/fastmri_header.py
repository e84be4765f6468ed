"""What a fastMRI file's header says of its array, which is not always the array that the header was written for."""

from dataclasses import replace

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.mri.ismrmrd_header import IsmrmrdHeader
from lightning_recon.io.unpacking import Index

Sides = tuple[int, ...]


def with_header(acquisition: Acquisition, header: IsmrmrdHeader, target: Sides | None) -> Acquisition:
    """Return the acquisition with its padding, crop and voxel size. `target` is the shape of its reference images."""
    stored, encoded = acquisition.data.shape[-2:], header.matrix("encodedSpace")
    sides, columns, remark = stored, None, None
    if encoded is None or encoded[1] == stored[1]:
        columns = header.acquired_columns(stored[1])
    elif encoded[::-1] != stored:
        remark = (
            f"The header has {encoded[1]} columns and the array {stored[1]}, so no column counts as padding."
        )
        if target is None and (centred := _centred(acquisition, header)) is not None:
            acquisition, sides = replace(acquisition, data=centred), centred.shape[-2:]
            remark = f"The {stored[1]} stored columns are padded to {sides[1]}, around the header's centre."
    elif target is None and acquisition.axes is not None:
        acquisition, sides = replace(acquisition, axes=(*acquisition.axes[:-2], "x", "y")), encoded
        remark = "By the header the readout is the array's last axis, so the last two axes are swapped."
    else:
        warning = "The header's matrix is the array's transposed, so its padding and voxel size are not used."
        return replace(
            acquisition, crop=_crop_within(target, stored) if target else None, warnings=(warning,)
        )
    shown, affine = _shown_grid(header, sides)
    wanted = target or shown
    return replace(
        acquisition,
        acquired_columns=columns,
        crop=_crop_within(wanted, sides) if wanted else None,
        affine=affine,
        remarks=(remark,) if remark else (),
    )


def _shown_grid(header: IsmrmrdHeader, sides: Sides) -> tuple[Sides | None, np.ndarray | None]:
    """Return the size of the image that is meant to be shown, and its affine map, for k-space with these sides.

    The header's own pixel holds only on its own grid. The scanner may interpolate, or the array lack the padding.
    """
    shown, affine = header.matrix("reconSpace"), header.affine()
    encoded, field = header.matrix("encodedSpace"), header.field_of_view("encodedSpace")
    if shown is None or affine is None:
        return shown, affine
    interpolated = shown[0] > sides[0] or shown[1] > sides[1]
    if field is None or not (interpolated or encoded not in (None, sides)):
        return shown, affine
    pixel = np.divide(field, sides)
    extent = np.multiply(shown, (-affine[1, 1], -affine[0, 0]))
    keeps_square_crop = interpolated and shown[0] == shown[1] and np.isclose(*pixel)  # As fastMRI does.
    if not keeps_square_crop:
        height, width = np.clip(np.rint(extent / pixel), 1, sides).astype(int).tolist()
        shown = height, width
    return shown, np.diag([-pixel[1], -pixel[0], affine[2, 2], 1])


def _crop_within(wanted: Sides, sides: Sides) -> tuple[int, int]:
    """Return fastMRI's crop: the wanted one, or a square of the image's width if that is narrower."""
    height, width = wanted if wanted[1] <= sides[1] else (sides[1], sides[1])
    return min(height, sides[0]), width


def _centred(acquisition: Acquisition, header: IsmrmrdHeader) -> LazyArray | None:
    """Return an array of just the acquired columns padded so that their centre is its middle, if it is not yet."""
    data, limits = acquisition.data, header.phase_limits()
    width = data.shape[-1]
    if limits is None or acquisition.mask is not None or limits[1] + 1 != width:
        return None
    center = limits[0]
    if abs(center - width // 2) <= 1 or not 0 < center < width:
        return None
    half = max(center, width - center)

    def read(index: Index) -> np.ndarray:
        part = data[index[:-1]]
        margins = [(0, 0)] * (part.ndim - 1) + [(half - center, half + center - width)]
        return np.pad(part, margins)[..., index[-1]]

    return LazyArray((*data.shape[:-1], 2 * half), read)
