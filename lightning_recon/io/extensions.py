"""The file name extensions of each format."""

from pathlib import Path

NUMPY = (".npy", ".npz")
NIFTI = (".nii", ".nii.gz")
MATLAB = ".mat"
HDF5 = (".h5", ".hdf5", ".hdf")
TIFF = (".tif", ".tiff")
PNG = (".png",)
BART = (".cfl", ".hdr")
FOLDER = "/"
"""Stands for a folder in a list of extensions."""


def extension(path: Path) -> str:
    """Return the extension in lower case, counting `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
