"""Step: apply the sampling mask that a file stores beside its k-space."""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace, axis_sizes
from lightning_recon.preparation.notes import Notes


def apply_stored_mask(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space in which only the samples in the file's mask count as measured.

    The mask may run along any of the array's axes: columns, rows, points, or these for each slice. Where
    its shape fits in several ways, as in square k-space, a typical slice's zeros decide.
    """
    acquisition = kspace.acquisition
    if acquisition.mask is None or acquisition.axes is None or hints.skips("stored-mask"):
        return kspace
    sizes, mask = axis_sizes(acquisition), acquisition.mask.squeeze()
    candidates = _fitting_axes(acquisition.mask.shape, sizes)
    if not candidates:
        raise InputError(
            f"{acquisition.path} has a mask of shape {acquisition.mask.shape}, which does not fit k-space of "
            f"shape {acquisition.data.shape}; correct the mask, or add --skip stored-mask"
        )
    nonzero, place = (kspace.typical[0] != 0).any(dim=0), kspace.typical_position
    axes = min(candidates, key=lambda names: int((_slice_mask(mask, names, place) != nonzero).sum()))
    notes.add(f"The file's mask is applied along {','.join(axes)} (--skip stored-mask).")
    return kspace.changed(lambda samples, measured, at: (samples, measured & _slice_mask(mask, axes, at)))


def _fitting_axes(mask_shape: tuple[int, ...], sizes: dict[str, int]) -> list[tuple[str, ...]]:
    """Return each choice of the array's axes that has the sizes of the mask's, the likeliest first.

    That is the choice that NumPy's broadcasting makes, and then those nearest the array's last axis.
    """
    lengths = tuple(length for length in mask_shape if length != 1)
    fitting = [
        names
        for names in combinations(sizes, len(lengths))
        if tuple(sizes[name] for name in names) == lengths and {"y", "x"} & set(names)
    ]
    aligned = zip(reversed(sizes), reversed(mask_shape), strict=False)
    broadcast = {name for name, length in aligned if length != 1}
    fitting.reverse()  # The sort is stable, so this order decides ties.
    return sorted(fitting, key=lambda names: set(names) != broadcast)


def _slice_mask(mask: np.ndarray, axes: tuple[str, ...], position: dict[str, int]) -> Tensor:
    """Return one slice's part of a mask with these axes, in a shape that broadcasts to `(H, W)`."""
    part = mask[tuple(position.get(name, slice(None)) for name in axes)]
    names = [name for name in axes if name not in position]
    for missing in [name for name in ("coil", "y", "x") if name not in names]:
        part, names = part[..., None], [*names, missing]
    return torch.from_numpy(part.transpose([names.index(name) for name in ("coil", "y", "x")]).any(axis=0))
