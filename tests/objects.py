"""Test objects and small files in real layouts."""

import astra
import h5py
import numpy as np
import pydicom
import torch
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

import lightning_recon as lr
from lightning_recon.io.output import Output
from lightning_recon.io.writers import write_images
from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
from lightning_recon.physics.noise import add_gaussian
from lightning_recon.physics.phantoms import random_phantom
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol


def phantom(size=64, seed=0):
    return random_phantom(size, np.random.default_rng(seed))


def half_turn(views):
    return np.arange(views) * np.pi / views


def disc(shape, radius, x=0.0, y=0.0):
    rows, columns = (torch.arange(n) - (n - 1) / 2 for n in shape)
    return (radius + 0.5 - torch.hypot(rows[:, None] + y, columns - x)).clamp(0, 1)


def error(result, expected):
    result, expected = torch.as_tensor(result), torch.as_tensor(expected)
    return float((result - expected).norm() / expected.norm())


def astra_project(kind, geometry, image):
    projector = astra.create_projector(kind, geometry, astra.create_vol_geom(*image.shape))
    handle, sinogram = astra.create_sino(image.numpy(), projector)
    astra.data2d.delete(handle)
    astra.projector.delete(projector)
    return sinogram


def small_scan(kind, image):
    if kind == "coils":
        single = small_scan("mri", image[..., None, :, :] * coil_maps(image.shape[-2:]))
        return lr.Scan(single.data, single.operator, coils=True)
    if kind == "blur":
        blur = lr.Blur(image.shape[-2:], np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256)
        return lr.Scan(add_gaussian(blur(image), 40, np.random.default_rng(0)), blur)
    protocol = {
        "parallel": CtProtocol(24, snr=40),
        "fan": CtProtocol(40, fan=(150, 100), snr=40),
        "poisson": CtProtocol(40, photons=1e5),
        "radial": NonCartesianProtocol("golden", 16, snr=40),
        "mri": MriProtocol(3, center_fraction=0.12, snr=40),
    }[kind]
    return protocol.measure(image, Frame(), 0)


def write_array(path, values, affine=None, hounsfield=False):
    pages = ((image, None) for image in values.reshape(-1, *values.shape[-2:]))
    write_images(path, Output(values.shape, pages, affine, hounsfield))


def coil_maps(shape, count=6):
    """Smooth sensitivities around the object, with a root sum of squares of 1."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in shape), indexing="ij")
    places = torch.exp(2j * torch.pi * torch.arange(count) / count)[:, None, None]
    maps = places * torch.exp(-((x + 1j * y - 1.2 * places).abs() ** 2) / 1.5 + 0.5j * (x * places.imag + y))
    return maps / maps.norm(dim=0)


def write_dicom(path, stored, z, series, slope=1.0, intercept=-1024.0, **tags):
    image = pydicom.Dataset()
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID, image.Modality = CTImageStorage, "CT"
    image.SeriesInstanceUID = generate_uid(entropy_srcs=[series])
    image.set_pixel_data(np.asarray(stored, np.int16), "MONOCHROME2", 16)
    image.ImagePositionPatient, image.ImageOrientationPatient = [-10, -20, z], [1, 0, 0, 0, 1, 0]
    image.PixelSpacing, image.RescaleSlope, image.RescaleIntercept = [0.8, 0.8], slope, intercept
    image.PatientID = "Anonymous"
    image.update(tags)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save_as(path, enforce_file_format=True)


def write_aapm(root, patients=("L067", "L096", "L109"), slices=2, size=48):
    """The quarter-dose files are named in the opposite order, and are 10 HU brighter."""
    for number, patient in enumerate(patients):
        for z in range(slices):
            stored = 1000 * phantom(size, 10 * number + z).numpy()
            for dose, code, name, offset in (("full", "FD", z, 0), ("quarter", "QD", slices - z, 10)):
                path = root / "3mm B30" / f"{dose}_3mm" / patient / f"{dose}_3mm" / f"{name}.IMA"
                write_dicom(path, stored + offset, 2 * z, patient + dose, PatientName=f"{patient}_{code}_3")
    return root


_HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>80</x><y>52</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>40</x><y>40</y><z>1</z></matrixSize>
<fieldOfView_mm><x>20</x><y>30</y><z>3</z></fieldOfView_mm></reconSpace>
<encodingLimits><kspace_encoding_step_1><center>23</center><maximum>45</maximum></kspace_encoding_step_1>
</encodingLimits></encoding></ismrmrdHeader>"""


def write_fastmri(path, slices=2, mask=None, seed=0, coils=0):
    """80x52 with three padded columns a side and a 40x40 target. Returns the target."""
    images = np.zeros((slices, 80, 52), np.complex64)
    images[:, 20:60, 6:46] = [1e-4 * np.exp(0.7j) * phantom(40, seed + n).numpy() for n in range(slices)]
    images = images[:, None] * coil_maps((80, 52), coils).numpy() if coils else images
    axes = (-2, -1)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, axes), norm="ortho"), axes)
    kspace[..., :3] = kspace[..., 49:] = 0
    target = np.abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes))[
        ..., 20:60, 6:46
    ]
    target = np.linalg.norm(target, axis=1) if coils else target
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["ismrmrd_header"] = _HEADER.encode()
        file["kspace"] = (kspace if mask is None else kspace * mask).astype(np.complex64)
        if mask is None:
            file["reconstruction_rss" if coils else "reconstruction_esc"] = target
        else:
            file["mask"] = mask
    return target
