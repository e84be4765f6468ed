"""K-space on its way to becoming scans: the value that the later MRI steps pass on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.limits import MOST_COILS, require_holdable
from lightning_recon.io.stack import as_single
from lightning_recon.preparation.hints import Hints

KSpaceSlice = tuple[Tensor, Tensor]
"""One slice's complex `(coils, H, W)` samples, and the `(H, W)` flags of those that count as measured."""


@dataclass(frozen=True, eq=False)
class KSpace:
    """Centred Cartesian k-space, read a slice at a time.

    Attributes:
        leading: the size of the axes "time" and "slice" that there are, in the file's order.
        slices: yields each slice in that order, and can be called again.
        selected: the file's numbers of the slices that are read. `leading` counts only these.
    """

    acquisition: Acquisition
    leading: dict[str, int]
    slices: Callable[[], Iterator[KSpaceSlice]]
    selected: range

    def positions(self) -> Iterator[dict[str, int]]:
        """Yield each slice's index along the file's leading axes, by name."""
        return _positions(self.leading, self.selected)


def _positions(leading: dict[str, int], selected: range) -> Iterator[dict[str, int]]:
    numbers = [selected if name == "slice" else range(size) for name, size in leading.items()]
    return (dict(zip(leading, place, strict=True)) for place in product(*numbers))


def split_into_slices(acquisition: Acquisition, hints: Hints) -> KSpace:
    """Return the slices of an acquisition whose axes are named. Every sample counts as measured so far."""
    path, names = acquisition.path, acquisition.axes
    assert names is not None, "name_axes comes first"
    sizes = dict(zip(names, acquisition.data.shape, strict=True))
    if sizes.get("coil", 1) > MOST_COILS:
        raise InputError(
            f"{path} would have {sizes['coil']} coils, above the limit of {MOST_COILS}; check --axes"
        )
    selected = hints.selected(sizes.get("slice", 1))
    leading = {
        name: len(selected) if name == "slice" else size
        for name, size in sizes.items()
        if name in ("time", "slice")
    }
    inner = [name for name in ("coil", "y", "x") if name in sizes]
    require_holdable(path, tuple(sizes[name] for name in inner))
    ordered = acquisition.data.transposed([names.index(name) for name in (*leading, *inner)])
    everywhere = torch.ones(sizes["y"], sizes["x"], dtype=torch.bool)

    def slices() -> Iterator[KSpaceSlice]:
        for position in _positions(leading, selected):
            samples = torch.from_numpy(as_single(path, ordered[tuple(position.values())]))
            yield samples.reshape(-1, *everywhere.shape), everywhere

    return KSpace(acquisition, leading, slices, selected)
