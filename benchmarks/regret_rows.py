"""The scans of the regret benchmark, and the methods that could win on each. No object was trained on."""

from collections.abc import Callable
from dataclasses import dataclass

import nibabel
import numpy as np
import skimage.data
import torch
import torch.nn.functional as F

import lightning_recon as lr
from lightning_recon.physics.mri.coils import root_sum_of_squares
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol, ScanProtocol


@dataclass(frozen=True)
class Row:
    """Scans that are simulated from the images of `source(data folder)`, and scored against them."""

    name: str
    source: Callable
    protocol: ScanProtocol
    rivals: tuple[str, ...]

    def cases(self, data):
        """Return each slice's scan and reference image."""
        images = enumerate(self.source(data))
        return [(self.protocol.measure(image, Frame(), seed), image.numpy()) for seed, image in images]


class MeasuredRow(Row):
    """Measured `(coils, H, W)` k-space, undersampled, and scored against the fully sampled root sum of squares."""

    def cases(self, data):
        kspace = self.source(data)
        full = lr.Scan(
            kspace.squeeze(0), lr.CartesianFourier(torch.ones(kspace.shape[1:])), coils=len(kspace) > 1
        )
        return [(next(self.protocol.undersample([full], 0)), root_sum_of_squares(to_image(kspace)).numpy())]


def middle_slice(path):
    volume = nibabel.load(path).dataobj
    return torch.from_numpy(np.array(volume[..., volume.shape[-1] // 2], np.float32).T.copy())


def body(data):
    """Two of the eight AAPM slices, 512x512."""
    return torch.from_numpy(np.load(data / "ct/val/aapm_val.npz")["images"][[1, 5]]).float()


def small_body(data):
    """The same at 256x256, the size that DIPIIR's wedge networks work at."""
    return F.avg_pool2d(body(data), 2)


def cube(data):
    """The printed cube's middle slice, 312x312, without the negative noise in the air."""
    image = middle_slice(data / "ct/other/printed_cube.nii.gz").relu()
    return [image / image.max()]


def shepp_logan(data):
    """256x256."""
    image = torch.from_numpy(skimage.data.shepp_logan_phantom()).float()
    return F.interpolate(image[None, None], (256, 256), mode="area")[0]


def brain(data):
    """The middle slices of a T1 and a PD volume, 256x256, without phase."""
    return [middle_slice(data / "mri/val" / name) for name in ("ms20/study2_T1W.nii.gz", "ixi/PD.nii.gz")]


def abdomen_and_neck(data):
    """The abdomen has its own phase."""
    abdomens = torch.from_numpy(np.load(data / "mri/val-body/abdomen/complex.npy")).to(torch.complex64)
    return [abdomens[0], middle_slice(data / "mri/val-body/neck/sub-01.nii.gz")]


def measured(name):
    def kspace(data):
        values = torch.from_numpy(np.load(data / f"mri/kspace/{name}.npy")).to(torch.complex64)
        return values.reshape(-1, *values.shape[-2:])

    return kspace


def arc(degrees, **others):
    return CtProtocol(degrees, arc=degrees, snr=50, **others)


SPARSE = ("tv", "cascade", "pnp-admm", "unet")
WEDGE = ("tv", "cascade", "pnp-admm", "dice", "dipiir")
DENSE = ("tv", "cascade", "pnp-admm", "unet", "pwls", "transform", "fbp")
ONE_COIL = ("tv", "cascade", "pnp-admm", "unet", "hankel", "dice", "dipiir")
COILS = ("tv", "cascade", "pnp-admm", "sense", "wavelet", "hankel")
FAN = (500, 250)

CT_ROWS = [
    Row("CT body, 20 views, 40 dB", body, CtProtocol(20, snr=40), SPARSE),
    Row("CT body, 60 views, 40 dB", body, CtProtocol(60, snr=40), SPARSE),
    Row("CT body, 120 views, 30 dB", body, CtProtocol(120, snr=30), SPARSE),
    *(Row(f"CT body, arc of {degrees}°", small_body, arc(degrees), WEDGE) for degrees in (60, 90, 120, 150)),
    Row("CT body, dense, low dose", body, CtProtocol(720, photons=1e4), DENSE),
    Row("CT body, dense, normal dose", body, CtProtocol(720, photons=2e5), DENSE),
    Row("CT body, fan, 90 views, 40 dB", small_body, CtProtocol(90, fan=FAN, snr=40), SPARSE),
    Row("CT body, fan, arc of 120°", small_body, arc(120, fan=FAN), WEDGE),
    *(
        Row(f"CT {label}, {scan}", source, protocol, rivals)
        for label, source in (("cube", cube), ("Shepp-Logan", shepp_logan))
        for scan, protocol, rivals in (
            ("30 views, 40 dB", CtProtocol(30, snr=40), (*SPARSE, "pwls", "dipiir")),
            ("arc of 100°", arc(100), (*WEDGE, "pnp-mbir")),
            ("dense, low dose", CtProtocol(400, photons=1e4), DENSE),
        )
    ),
]
MRI_ROWS = [
    Row("MRI brain, 1 coil, uniform 4x, no noise", brain, MriProtocol(4, "uniform"), ONE_COIL),
    *(
        Row(f"MRI {label}, 1 coil, {mask} {factor}x", source, MriProtocol(factor, mask, snr=40), ONE_COIL)
        for label, source, masks in (
            ("brain", brain, (("equispaced", 4), ("random", 4), ("random", 8), ("points", 4))),
            ("body", abdomen_and_neck, (("uniform", 4), ("random", 4))),
            ("cube", cube, (("random", 4),)),
            ("Shepp-Logan", shepp_logan, (("uniform", 4), ("random", 4), ("points", 4))),
        )
        for mask, factor in masks
    ),
    *(
        Row(
            f"MRI {label}, 8 coils, {mask} {factor}x",
            source,
            MriProtocol(factor, mask, snr=40, coils=8),
            COILS,
        )
        for label, source, masks in (
            ("brain", brain, (("uniform", 4), ("random", 4))),
            ("Shepp-Logan", shepp_logan, (("equispaced", 4),)),
        )
        for mask, factor in masks
    ),
    *(
        MeasuredRow(f"MRI measured, {label}, {mask} 4x", measured(name), MriProtocol(4, mask), rivals)
        for label, name, rivals, masks in (
            ("1 coil", "brain_1coil", ONE_COIL, ("uniform", "random")),
            ("8 coils", "brain_8coil", COILS, ("equispaced", "points")),
        )
        for mask in masks
    ),
]
ROWS = CT_ROWS + MRI_ROWS
