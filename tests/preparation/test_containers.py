"""The same numbers give the same scan, whichever container holds them."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import lightning_recon as lr
from tests.objects import half_turn, phantom, write_fastmri

SHAPE = SLICES, COILS, HEIGHT, WIDTH = 2, 3, 12, 10
RANDOM = np.random.default_rng(0)
KSPACE = (RANDOM.normal(size=SHAPE) + 1j * RANDOM.normal(size=SHAPE)).astype(np.complex64)
MASKS = {
    "columns": np.arange(WIDTH) % 3 > 0,
    "rows": np.arange(HEIGHT)[:, None] % 2 > 0,
    "points": RANDOM.random((HEIGHT, WIDTH)) < 0.4,
    "columns a slice": RANDOM.random((SLICES, 1, 1, WIDTH)) < 0.5,
    "points a slice": RANDOM.random((SLICES, 1, HEIGHT, WIDTH)) < 0.4,
}


def write(path, values, **others):
    """Write `values` with the format's own library, so that they read back in the same order of axes."""
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".npz":
        np.savez_compressed(path, data=values)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"data": np.moveaxis(values, (-2, -1), (0, 1))})
    elif ".nii" in path.name:
        nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), path)
    elif path.suffix in (".tif", ".tiff"):
        compression = "zlib" if path.suffix == ".tiff" else None
        tifffile.imwrite(path, values, photometric="minisblack", compression=compression)
    elif path.suffix == ".cfl":
        slices, coils, height, width = values.shape
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{height} {width} 1 {coils} {'1 ' * 9}{slices}\n")
        path.write_bytes(values.transpose(2, 3, 1, 0).tobytes("F"))
    else:
        with h5py.File(path, "w") as file:
            file.update({"kspace": values, **others})
    return path


def assert_sampled(scan, kspace, mask):
    expected = np.broadcast_to(mask, kspace.shape)[:, 0]
    assert np.array_equal([one.operator.mask.numpy() for one in scan.slices()], expected)
    assert np.array_equal(scan.data, kspace * mask)
    assert scan.coils


@pytest.mark.parametrize("extension", [".npy", ".npz", ".mat", ".nii", ".nii.gz", ".cfl", ".h5"])
@pytest.mark.parametrize("pattern", MASKS)
def test_kspace_has_its_sampled_set_in_every_container(tmp_path, extension, pattern):
    path = write(tmp_path / f"k{extension}", KSPACE * MASKS[pattern])
    axes = None if extension in (".cfl", ".h5") else "slice,coil,y,x"
    assert_sampled(lr.load(path, axes=axes), KSPACE, MASKS[pattern])


@pytest.mark.parametrize("extension", [".npy", ".npz", ".mat", ".nii.gz", ".h5"])
def test_axes_reorder_every_container(tmp_path, extension):
    path = write(tmp_path / f"k{extension}", (KSPACE * MASKS["rows"]).transpose(3, 1, 2, 0))
    assert_sampled(lr.load(path, axes="x,coil,y,slice"), KSPACE, MASKS["rows"])


@pytest.mark.parametrize("squeezed", [False, True])
@pytest.mark.parametrize("pattern", MASKS)
def test_a_stored_mask_of_any_shape_says_what_is_measured(tmp_path, pattern, squeezed):
    mask = MASKS[pattern]
    path = write(tmp_path / "k.h5", KSPACE, mask=mask.squeeze() if squeezed else mask)
    assert_sampled(lr.load(path), KSPACE, mask)


@pytest.mark.parametrize("shape", [(WIDTH,), (WIDTH, 1)], ids=["columns", "rows"])
def test_in_square_kspace_the_zeros_tell_which_way_a_stored_mask_runs(tmp_path, shape):
    square, mask = KSPACE[:, :, :WIDTH], MASKS["columns"].reshape(shape)
    assert_sampled(lr.load(write(tmp_path / "k.h5", square * mask, mask=mask.ravel())), square, mask)


def test_a_mask_that_fits_no_axis_is_refused(refused):
    write(Path("k.h5"), KSPACE, mask=np.ones(7))
    assert "mask of shape (7,)" in refused("reconstruct", "k.h5", "-o", "x.npy")


def test_a_header_is_not_applied_to_other_axes_than_its_own(tmp_path):
    write_fastmri(tmp_path / "k.h5")
    assert lr.load(tmp_path / "k.h5", axes="coil,y,x").frame.crop == (40, 40)
    swapped = lr.load(tmp_path / "k.h5", axes="slice,x,y")
    assert (swapped.frame.crop, swapped.data.shape) == (None, (2, 52, 80))
    assert "crop" in swapped.origin["notes"][0]


def test_3d_bart_kspace_becomes_slices(tmp_path):
    volume = KSPACE[0]
    (tmp_path / "k.hdr").write_text(" ".join(map(str, volume.shape)))
    (tmp_path / "k.cfl").write_bytes(volume.tobytes("F"))
    expected = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(volume, 0), axis=0, norm="ortho"), 0)
    assert np.allclose(lr.load(tmp_path / "k.cfl").data, expected, atol=1e-5)


@pytest.mark.parametrize("extension", [".npy", ".npz", ".mat", ".nii", ".nii.gz", ".tif", ".tiff"])
@pytest.mark.parametrize("by_rows", [False, True])
def test_counts_give_the_scan_that_data_exchange_gives(tmp_path, extension, by_rows):
    images = 0.05 * torch.nn.functional.pad(torch.stack([phantom(24), phantom(24, 1)]), (4,) * 4)
    integrals = lr.ParallelBeam(32, half_turn(20), center=16.2)(images).numpy()
    frames = {
        "data": (100 + 3e4 * np.exp(-integrals.swapaxes(0, 1))).astype(np.uint16),
        "data_white": np.full((3, 2, 32), 30100, np.uint16),
        "data_dark": np.full((2, 2, 32), 100, np.uint16),
    }
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        for name, values in frames.items():
            file[f"exchange/{name}"] = values.swapaxes(0, 1) if by_rows else values
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x" if by_rows else "theta:y:x"
    counts, flat, dark = (write(tmp_path / f"{name}{extension}", values) for name, values in frames.items())
    bare = lr.load(counts, angles="0:180", flat=flat, dark=dark)
    exchange = lr.load(tmp_path / "raw.h5")
    assert np.allclose(bare.data, integrals, atol=1e-3)
    assert torch.equal(bare.data, exchange.data)
    assert torch.equal(bare.weights, exchange.weights)
    assert torch.equal(bare.operator(images), exchange.operator(images))
