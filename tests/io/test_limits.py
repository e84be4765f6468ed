"""Files that claim too much, and volumes too long to hold."""

import gzip
import json
import tracemalloc
import zipfile
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import lightning_recon as lr
from lightning_recon.io.images.opening import open_images
from lightning_recon.pretrained.library import SHIPPED
from lightning_recon.pretrained.weights import Weights
from tests.objects import phantom, small_scan, write_array, write_dicom


def write_claim(name, shape):
    """A tiny file whose header declares `shape`."""
    if name.endswith((".npy", ".npz")):
        with Path("a.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
        with zipfile.ZipFile("a.npz", "w") as archive:
            archive.write("a.npy")
    elif ".nii" in name:
        header = nibabel.Nifti1Header()
        header.set_data_shape(shape[::-1])
        Path(name).write_bytes(
            (gzip.compress if name.endswith("gz") else bytes)(header.binaryblock + bytes(64))
        )
    elif name.endswith(".cfl"):
        Path("a.hdr").write_text(" ".join(map(str, shape)))
        Path(name).write_bytes(bytes(64))
    elif name.endswith(".dcm"):
        write_dicom(
            Path(name), np.zeros((4, 4)), 0, "one", NumberOfFrames=shape[0], Rows=shape[1], Columns=shape[2]
        )
    else:
        with h5py.File(name, "w") as file:
            dataset = {"knee.h5": "kspace", "raw.h5": "exchange/data"}.get(name, "reconstruction")
            file.create_dataset(dataset, shape, np.complex64, chunks=True)


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "a.nii", "a.nii.gz", "a.cfl", "a.dcm", "a.mat", "a.h5", "knee.h5", "raw.h5"]
)
@pytest.mark.parametrize(
    "shape", [(30000, 30000, 30000), (100, 4000, 4000)], ids=["above the limit", "more than it holds"]
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_false_claim_is_refused_before_memory_is_taken(refused, name, shape):
    write_claim(name, shape)
    refused("info", name)  # Imports are not counted.
    tracemalloc.start()
    try:
        assert name in refused("info", name)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "name", ["a.nii", "a.tif", "a.png", "a.mat", "a.h5", "a.dcm", "a.cfl", "a.npz", "a.safetensors", "a.ckpt"]
)
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>" * 40])
def test_something_else_under_a_known_name(refused, name, content):
    Path(name).write_bytes(content)
    assert "a." in refused("info", name)


def test_declared_geometry_and_networks_have_limits(refused):
    lr.save(small_scan("parallel", phantom(16)), "scan.h5")
    weights = Weights.read(SHIPPED / "denoiser-ct.safetensors")
    deep = weights.header | {"config": weights.header["config"] | {"depth": 10**9}}
    Path("deep.safetensors").write_bytes(replace(weights, header=deep).to_bytes())
    assert "limit" in refused("reconstruct", "scan.h5", "-o", "x.npy", "--weights=deep.safetensors")
    with h5py.File("scan.h5", "r+") as file:
        stored = file["operator"].attrs
        stored["arguments"] = json.dumps(json.loads(stored["arguments"]) | {"image_shape": [10**6] * 2})
    assert "limit" in refused("reconstruct", "scan.h5", "-o", "x.npy")


@pytest.mark.parametrize(
    ("source", "target"), [(".npy", ".nii.gz"), (".nii.gz", ".h5"), (".npz", ".tif"), (".tif", ".npy")]
)
def test_volumes_stream(cli, source, target):
    images = np.broadcast_to(phantom(128).numpy(), (200, 128, 128))
    for name, count in (("few", 2), ("many", 200)):  # The first round also does the imports.
        write_array(Path(name + source), images[:count])
        tracemalloc.start()
        try:
            cli("simulate", name + source, "-o", f"{name}-scan.h5", "--views=20")
            cli("reconstruct", f"{name}-scan.h5", "-o", f"{name}-result{target}", "--method=fbp")
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < images.size * 4 / 4
    assert open_images(Path(f"many-result{target}")).shape == images.shape


@pytest.mark.parametrize("extension", [".png", ".tif"])
def test_a_folder_of_pictures_is_in_numeric_order(tmp_path, extension):
    for number in (10, 2, 1):
        Image.fromarray(np.full((4, 6), 1000 * number, np.uint16)).save(
            tmp_path / f"slice{number}{extension}"
        )
    assert open_images(tmp_path).read()[:, 0, 0].tolist() == [1000, 2000, 10000]


def test_compressed_big_endian_tiff(tmp_path):
    values = np.arange(120, dtype=np.int16).reshape(5, 4, 6)
    tifffile.imwrite(tmp_path / "a.tif", values, byteorder=">", compression="zlib")
    stack = open_images(tmp_path / "a.tif")
    assert np.array_equal(stack.read(), values)
    assert np.array_equal(stack[3], values[3])
