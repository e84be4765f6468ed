"""Complex numbers that a file stores as pairs of real ones."""

import numpy as np

from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.unpacking import Index

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))


def part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the fields of a compound type that hold the real and the imaginary part, if it is such a pair."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(
        ((fields[real], fields[imag]) for real, imag in _PART_NAMES if {real, imag} == set(fields)), None
    )


def joined_fields(values: np.ndarray) -> np.ndarray:
    """Return an array of real and imaginary fields as complex numbers, and any other array as it is."""
    names = part_names(values.dtype)
    return values if names is None else _joined(values[names[0]], values[names[1]])


def joined_along(data: LazyArray, axis: int) -> LazyArray:
    """Return a complex view of an array that has the real and the imaginary part along `axis`."""

    def read(index: Index) -> np.ndarray:
        both = data[(*index[:axis], slice(None), *index[axis:])]
        real, imag = np.moveaxis(both, sum(isinstance(entry, slice) for entry in index[:axis]), 0)
        return _joined(real, imag)

    return LazyArray((*data.shape[:axis], *data.shape[axis + 1 :]), read)


def _joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = np.empty(np.shape(real), np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values
