"""How many bytes it takes to read rows of every frame, as the system counts them."""

from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from lightning_recon.preparation.loading import read_acquisition

COUNTERS = Path("/proc/self/io")
VALUES = np.random.default_rng(0).integers(0, 60000, (6, 512, 512), "u2")
pytestmark = pytest.mark.skipif(not COUNTERS.exists(), reason="the system does not count bytes read")


def bytes_read():
    return int(COUNTERS.read_text().split()[1])


def write_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=VALUES, **options)


def write_pages(path, **options):
    for frame in VALUES:
        tifffile.imwrite(path, frame, append=True, metadata=None, **options)


def write_folder(path, **options):
    path.mkdir()
    for number, frame in enumerate(VALUES):
        tifffile.imwrite(path / f"{number}.tif", frame, **options)


PLAIN = {
    "contiguous.h5": write_hdf5,
    "chunked.h5": lambda path: write_hdf5(path, chunks=(1, 512, 512)),
    "a.mrc": lambda path: mrcfile.write(path, VALUES),
    "stack.tif": lambda path: tifffile.imwrite(path, VALUES, byteorder=">"),
    "pages.tif": write_pages,
    "folder": write_folder,
}
COMPRESSED = {
    "a.h5": lambda path: write_hdf5(path, chunks=(1, 512, 512), compression="lzf"),
    "a.tif": lambda path: write_pages(path, compression="lzw"),
    "folder": lambda path: write_folder(path, compression="zstd"),
}


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("rows", [7, slice(100, 104), slice(3, None, 300)])
def test_a_few_rows_are_read_without_the_rest(tmp_path, name, rows):
    PLAIN[name](tmp_path / name)
    frames, before = read_acquisition(tmp_path / name).data, bytes_read()
    assert np.array_equal(frames[:, rows], VALUES[:, rows])
    assert bytes_read() - before < VALUES.nbytes / 3  # HDF5 reads at least 64 kB at a time.


@pytest.mark.parametrize("name", COMPRESSED)
def test_many_blocks_of_compressed_rows_take_few_passes(tmp_path, name):
    COMPRESSED[name](tmp_path / name)
    frames, before = read_acquisition(tmp_path / name).data, bytes_read()
    for top in range(0, 512, 16):
        assert np.array_equal(frames[:, top : top + 16], VALUES[:, top : top + 16])
    assert bytes_read() - before < 12 * VALUES.nbytes  # One pass a block would make 32.
