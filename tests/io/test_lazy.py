"""Lazy arrays index as NumPy does, and read no more than they need."""

import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon.io.containers.hdf5 import lazy_dataset
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.lazy import LazyArray
from tests.objects import write_array

EXTENSIONS = [".npy", ".npz", ".nii", ".nii.gz", ".tif", ".h5"]
VALUES = np.arange(360, dtype=np.float32).reshape(3, 4, 5, 6)
ENTRY = st.integers(0, 2) | st.builds(slice, st.integers(0, 2), st.none() | st.just(3), st.integers(1, 2))


def stored(path, values):
    write_array(path, values)
    if path.suffix != ".h5":
        return LazyArray.of(open_images(path))
    with h5py.File(path) as file:
        return lazy_dataset(path, file, "reconstruction")


@pytest.fixture(scope="module", params=EXTENSIONS)
def array(request, tmp_path_factory):
    return stored(tmp_path_factory.mktemp("lazy") / f"a{request.param}", VALUES)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(order=st.permutations(range(4)), index=st.lists(ENTRY, min_size=1, max_size=4).map(tuple))
def test_any_part_in_any_order_of_axes(array, order, index):
    assert np.array_equal(array.transposed(order)[index], VALUES.transpose(order)[index])
    assert np.array_equal(array.as_frames()[index[:3]], VALUES.reshape(12, 5, 6)[index[:3]])


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_one_row_of_every_frame_is_read_without_the_rest(tmp_path, extension):
    values = np.ones((100, 128, 128), np.float32)
    frames = stored(tmp_path / f"a{extension}", values)
    tracemalloc.start()
    try:
        assert frames[:, 5].sum() == 100 * 128
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 4
    finally:
        tracemalloc.stop()
