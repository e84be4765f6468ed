"""Random scans of training slices, on which the uncertainty is calibrated.

A slice is resampled, which keeps its outline. Half of the CT slices are cut down at a finer resolution instead, which
keeps their texture. MR slices are always whole, because their aliasing depends on all of the object. Views are drawn
in proportion to the side.
"""

import numpy as np
import torch
import torch.nn.functional as F

from lightning_recon.datamodules import augment
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.errors import InputError
from lightning_recon.io.images.opening import physical
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.scan import Frame, center_crop
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

METHODS = ("auto", "auto", "tv", "auto", "auto", "pnp-admm", "auto", "auto", "auto", "wavelet")


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def ct_scan(image, rng):
    if rng.random() < 0.7:
        image = image * augment.body_mask(image)
    side = int(rng.choice([160, 192, 224, 256]))
    resampled = int(rng.choice([side, side, 384, 512]))
    image = F.interpolate(image[None, None], (resampled, resampled), mode="area")[0, 0]
    if resampled > side:
        top, left = (resampled - side) // 2 + rng.integers(
            -(resampled - side) // 4, (resampled - side) // 4, 2
        )
        image = image[top : top + side, left : left + side]
    offsets = torch.arange(side) - (side - 1) / 2
    image = image * (torch.hypot(offsets[:, None], offsets) < side / 2 - 2) / image.max()
    kind, start = rng.random(), rng.uniform(0, 180)
    fan = (2.0 * side, 1.0 * side) if rng.random() < 0.2 else None
    if kind < 0.55:
        views = round(side * between(rng, 0.07, 0.4))
        protocol = CtProtocol(views, start=start, fan=fan, snr=rng.uniform(28, 52))
    elif kind < 0.75:
        arc = rng.uniform(80, 150)
        protocol = CtProtocol(round(arc * side / 256), arc, start, fan=fan, snr=rng.uniform(35, 55))
    else:
        protocol = CtProtocol(round(side * between(rng, 0.7, 1.5)), fan=fan, photons=between(rng, 5e3, 3e5))
    return image, protocol


def mri_scan(image, rng):
    coils = int(rng.choice([1, 1, 1, 1, 4, 8]))
    has_phase = rng.random() < 0.5
    if has_phase:
        image = augment.augment(augment.Slice(image[None], None), "mri", rng)[0]
    side = min(int(rng.choice([160, 192] if coils > 1 else [160, 208, 256, 256])), max(image.shape))
    shape = tuple(round(one * side / max(image.shape)) for one in image.shape)
    image = to_image(center_crop(to_kspace(image), shape))
    image = image if has_phase else image.abs()
    mask = str(rng.choice(["random", "random", "equispaced", "equispaced", "uniform", "points"]))
    acceleration = 1 if rng.random() < 0.04 else between(rng, 2, 9)
    return image, MriProtocol(acceleration, mask, snr=rng.uniform(20, 48), coils=coils)


def has_coil_maps(scan):
    """A small scan at a high acceleration may have too few central lines."""
    try:
        CoilModel.of(scan)
    except InputError:
        return False
    return True


def training_scans(folder, modality, count):
    """Yield a name, a method, a scan and its true image. The first ones are the same for any `count`."""
    stacks = [volume.images for volume in find_volumes(folder)]
    shares = np.array([len(stack) for stack in stacks])
    for number in range(count):
        rng = np.random.default_rng(number)
        stack = stacks[rng.choice(len(stacks), p=shares / shares.sum())]
        image = physical(torch.from_numpy(list(stack)[rng.integers(len(stack))]), stack)
        image, protocol = (ct_scan if modality == "ct" else mri_scan)(image, rng)
        image = image.contiguous()
        scan = protocol.measure(image, Frame(), number)
        if scan.coils and not has_coil_maps(scan):
            continue
        yield f"{modality}-training-{number}", METHODS[number % len(METHODS)], scan, image
