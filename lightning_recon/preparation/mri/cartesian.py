"""Steps: refuse complex arrays that are not Cartesian k-space."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.raw_formats import FASTMRI
from lightning_recon.physics.mri.fourier import to_kspace
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace, axis_sizes, typical_slice
from lightning_recon.preparation.mri.peaks import SHORTEST_AXIS, Profile, plane_profiles
from lightning_recon.preparation.notes import Notes

_OVERRIDE = "if it is Cartesian k-space, add --holds kspace"
_READOUT_PEAK, _EVEN_SPOKES, _FEWEST_SPOKES = 20, 3, 13
"""Radial readouts peak by more than the first factor, and differ from the median one by less than the second."""
_SCATTERED = 0.3
"""Zeros count as scattered above this many changes between zero and nonzero neighbours for each nonzero sample. A
masked image has such changes only on its outline."""
_CARTESIAN_CENTRAL_SHARE = 1.3
"""Cartesian lines through a thin object fall off slowly, but the middle quarter still has this much more power."""
_IMAGE_PEAK = 0.1
"""The least share of an image's energy in the strongest sample of its transform. A small object's pixels have less."""
_IMAGE_SHARES = (0.5, 0.999)
"""The range of the share of an image's energy that lies in the middle of its transform. With more the array has no
edges, and is the k-space of a dot."""
_EDGES = 0.15
"""The least energy in the ring around that middle, over all beyond it. An image's edges give more than this; noise, as
in the image of a dot, gives 0.05."""
_SPREAD_OUT = 3
"""An image's energy is at least this many times less concentrated than that of its k-space."""


def require_cartesian_volume(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Check what is stored as 3-D k-space before it is transformed, in the plane of its two longest axes."""
    if acquisition.encoded_slices and acquisition.axes and not _is_declared_kspace(acquisition, hints):
        sizes = axis_sizes(acquisition)
        shortest = min(("slice", "y", "x"), key=sizes.__getitem__)
        swap = {shortest: "slice", "slice": shortest}
        renamed = replace(acquisition, axes=tuple(swap.get(name, name) for name in sizes))
        _require_cartesian(acquisition, typical_slice(renamed)[1], notes)
    return acquisition


def require_cartesian(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space unchanged, unless its typical slice is clearly radial data or an image."""
    if not _is_declared_kspace(kspace.acquisition, hints):
        _require_cartesian(kspace.acquisition, kspace.typical[0], notes)
    return kspace


def _is_declared_kspace(acquisition: Acquisition, hints: Hints) -> bool:
    return acquisition.sampling_is_known or hints.holds == "kspace"


def _require_cartesian(acquisition: Acquisition, samples: Tensor, notes: Notes) -> None:
    """Refuse what is not Cartesian k-space, or only warn of it if the file itself calls it k-space."""
    if (finding := _other_kind_of_data(samples)) is None:
        return
    if not FASTMRI.recognises(acquisition.path):
        raise InputError(f"{acquisition.path} {finding}, or {_OVERRIDE}")
    notes.warn(f"The k-space {finding}, or {_OVERRIDE}.")


def _other_kind_of_data(samples: Tensor) -> str | None:
    """Return in words what `(coils, H, W)` samples look like and what to do, or `None` if they may be Cartesian."""
    down, across = plane_profiles(samples.numpy())
    if (down.may_be_kspace and across.may_be_kspace) or _has_gaps(samples):
        return None
    if _is_radial(down, across) or _is_radial(across, down):
        return "looks radial or spiral, as every readout has the same peak; give its --trajectory"
    if _is_image(samples):
        return "looks like complex images, as only its Fourier transform has a peak; run `simulate` on images"
    return None


def _has_gaps(samples: Tensor) -> bool:
    """Return whether zeros are scattered between the samples, as only Cartesian undersampling leaves them."""
    nonzero = (samples != 0).any(dim=0)
    changes = max(int(nonzero.diff(dim=axis).sum()) for axis in (0, 1))
    return changes > _SCATTERED * int(nonzero.sum())


def _is_radial(readout: Profile, spokes: Profile) -> bool:
    """Return whether every readout passes through the centre of k-space, so that all are about equally strong."""
    if len(readout) < SHORTEST_AXIS or len(spokes) < _FEWEST_SPOKES or not spokes.power.all():
        return False
    even = spokes.contrast < _EVEN_SPOKES and np.quantile(spokes.power, 0.1) > spokes.usual / _EVEN_SPOKES
    return bool(even) and spokes.central_share < _CARTESIAN_CENTRAL_SHARE and readout.contrast > _READOUT_PEAK


def _is_image(samples: Tensor) -> bool:
    if min(samples.shape[1:]) < SHORTEST_AXIS or not samples.any():
        return False
    samples = samples / samples.abs().max()
    spectrum = to_kspace(samples)
    if spectrum.abs().amax(dim=(1, 2)).square().sum() < _IMAGE_PEAK * spectrum.abs().square().sum():
        return False
    own, transformed = _zone_energies(samples), _zone_energies(spectrum)
    concentrated = (
        _IMAGE_SHARES[0] < transformed[0] < _IMAGE_SHARES[1] and transformed[0] > _SPREAD_OUT * own[0]
    )
    return concentrated and transformed[1] > _EDGES * transformed[2]


def _zone_energies(samples: Tensor) -> list[float]:
    """Return the shares of the energy of `(coils, H, W)` in the middle eighth of both axes, around it and beyond."""
    power = torch.view_as_real(samples).square().sum(dim=(0, -1))
    rows, columns = ((torch.arange(side) - side // 2).abs() / side for side in power.shape)
    zones = torch.bucketize(torch.maximum(rows[:, None], columns), torch.tensor([1 / 16, 1 / 8]))
    return (zones.flatten().bincount(power.flatten(), minlength=3) / power.sum()).tolist()
