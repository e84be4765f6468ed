"""The file name extensions of each format."""

from pathlib import Path

NUMPY = (".npy", ".npz")
NIFTI = (".nii", ".nii.gz")
MATLAB = ".mat"
HDF5 = (".h5", ".hdf5", ".hdf")
NEXUS = (".nxs", ".nx", ".nxs5", ".nx5", ".nexus", ".nxtomo")
ANY_HDF5 = (*HDF5, *NEXUS)
"""All that are read as HDF5. Only those in `HDF5` are written."""
MRC_TILT_SERIES = (".st", ".ali", ".preali")
MRC = (".mrc", ".mrcs", ".rec", ".map", *MRC_TILT_SERIES)
TILTS = (".tlt", ".rawtlt")
"""Lists of a tilt series' angles: refined by alignment, and as the microscope set them."""
TIFF = (".tif", ".tiff")
PNG = (".png",)
BART = (".cfl", ".hdr")
TWIX = ".dat"
ISMRMRD = (*HDF5, ".mrd", ".ismrmrd")
NIKON, PHOENIX, SKYSCAN = ".xtekct", ".pca", ".log"
"""The geometry files of laboratory cone-beam scanners."""
FOLDER = "/"
"""Stands for a folder in a list of extensions."""


def extension(path: Path) -> str:
    """Return the extension in lower case, counting `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
