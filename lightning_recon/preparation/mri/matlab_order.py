"""Finding out in which order a user has named the axes of a MATLAB array."""

import h5py
import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.matlab_axes import (
    Names,
    first_two_last,
)
from lightning_recon.preparation.mri.peaks import SHORTEST_AXIS, Profile, profiles
from lightning_recon.preparation.notes import Notes

_CLEAR_CENTRING_RATIO = 1.5
"""How many times more centred k-space must be in MATLAB's order, where neither order shows two peaks."""
_LIKE_FRAMES, _LIKE_COILS = 0.97, 0.9
"""Neighbouring frames correlate by more than the first, and neighbouring coils by less than the second."""


def in_matlab_file(acquisition: Acquisition, names: Names, notes: Notes) -> Names:
    """Return the names of a MATLAB array's axes as it is read, which is with its first two moved last.

    Users give that order, or the one of MATLAB's `size()`, or for version 7.3 the reversed one that h5py shows.
    The right one puts y and x on axes that peak, and the coils on an axis along which the samples change.
    """
    along, moved = profiles(acquisition.data), first_two_last(names)
    chosen, order = names, "with MATLAB's first two axes last"
    if _fits_better(along, moved, names):
        chosen, order = moved, "in the order that MATLAB's size() shows"
    if h5py.is_hdf5(acquisition.path):
        backwards = first_two_last(names[::-1])
        if _fits_better(along, backwards, chosen) or _has_better_coils(acquisition.data, backwards, chosen):
            chosen, order = backwards, "in the order that h5py shows"
    sizes = ", ".join(f"{name} {size}" for name, size in zip(chosen, acquisition.data.shape, strict=True))
    notes.add(f"--axes is taken {order}: {sizes} (--skip axis-check).")
    return chosen


def _fits_better(along: list[Profile], rival: Names, names: Names) -> bool:
    """Return whether `rival` clearly puts y and x on axes that are more like those of k-space."""
    new, old = ([along[order.index(name)] for name in ("y", "x")] for order in (rival, names))
    new_peaks, old_peaks = (all(one.may_be_kspace for one in pair) for pair in (new, old))
    if new_peaks != old_peaks:
        return new_peaks
    if min(map(len, old)) < SHORTEST_AXIS <= min(map(len, new)):
        return True
    new_share, old_share = (min(one.central_share for one in pair) for pair in (new, old))
    return not old_peaks and new_share > _CLEAR_CENTRING_RATIO * old_share


def _has_better_coils(data: LazyArray, rival: Names, names: Names) -> bool:
    """Return whether both orders have the same plane, and what `names` calls coils can only be frames."""
    plane = {names.index("y"), names.index("x")}
    if "coil" not in names or plane != {rival.index("y"), rival.index("x")}:
        return False
    new, old = (_neighbour_correlation(data, order.index("coil"), plane) for order in (rival, names))
    return old > _LIKE_FRAMES and new < _LIKE_COILS


def _neighbour_correlation(data: LazyArray, axis: int, plane: set[int]) -> float:
    """Return the median correlation of neighbouring planes along `axis`, or NaN if they share no samples."""

    def read(number: int) -> np.ndarray:
        index = [slice(None) if other in plane else side // 2 for other, side in enumerate(data.shape)]
        return data[(*index[:axis], number, *index[axis + 1 :])].astype(complex)

    found = []
    for number in range(1, data.shape[axis]):
        first, second = read(number - 1), read(number)
        if (both := (first != 0) & (second != 0)).any():
            first, second = first[both], second[both]
            found.append(np.vdot(first, second).real / np.linalg.norm(first) / np.linalg.norm(second))
    return float(np.median(found)) if found else np.nan
