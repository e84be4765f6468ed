"""Converting the names of a MATLAB array's axes, whose first two the reader moves last."""

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import MATLAB, extension

Names = tuple[str, ...]


def is_bare_matlab_array(acquisition: Acquisition) -> bool:
    """Return whether the array comes from a MATLAB file that does not name its axes."""
    return acquisition.axes is None and extension(acquisition.path) == MATLAB


def first_two_last(names: Names) -> Names:
    """Return names in MATLAB's order as they are once the array is read."""
    return (*names[2:], *names[:2])


def last_two_first(names: Names) -> Names:
    """Return the names of the array that was read in MATLAB's order."""
    return (*names[-2:], *names[:-2])
