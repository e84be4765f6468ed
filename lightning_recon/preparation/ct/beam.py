"""Building the CT operator from the geometry that the file, the user and the steps give."""

from pathlib import Path

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.limits import require_plausible
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints


def pixel_size(acquisition: Acquisition) -> float | None:
    """Return the width of an image pixel in millimetres, if known: that of a bin at the rotation axis."""
    return None if acquisition.bin_width is None else bin_at_axis(acquisition)


def bin_at_axis(acquisition: Acquisition) -> float:
    """Return the width of a bin at the rotation axis: in millimetres if known, else in bins on the detector."""
    source, detector = acquisition.distances or (1.0, 0.0)
    return (acquisition.bin_width or 1.0) * source / (source + detector)


def provisional_beam(acquisition: Acquisition, hints: Hints) -> RayTransform:
    """Return a beam with the least sizes that a slice of `(views, ..., bins)` can have, without reading any."""
    views, *_, bins = acquisition.data.shape
    shape = bins if hints.size is None else hints.size
    require_plausible(acquisition.path, (views, bins))
    require_plausible(Path("--size"), tuple(np.broadcast_to(shape, 2).tolist()))
    return ParallelBeam(shape, np.zeros(views), bins)


def build_beam(sinograms: Sinograms, hints: Hints) -> RayTransform:
    """Return a fan beam if distances are known, else a parallel one. Lengths are millimetres if known."""
    acquisition, angles, bins = sinograms.acquisition, sinograms.angles, sinograms.shape[-1]
    assert angles is not None, "set_angles comes first"
    shape = sinograms.grid or (bins if hints.size is None else hints.size)
    pixel = bin_at_axis(acquisition)
    require_plausible(Path("--size"), tuple(np.broadcast_to(shape, 2).tolist()))
    distances = acquisition.distances if hints.fan is None else (hints.fan[0] * pixel, hints.fan[1] * pixel)
    if distances is None:
        return ParallelBeam(shape, angles, bins, pixel, pixel, sinograms.center)
    return FanBeam(shape, angles, bins, *distances, acquisition.bin_width or 1.0, pixel, sinograms.center)
