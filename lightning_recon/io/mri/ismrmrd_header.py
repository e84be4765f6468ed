"""The XML header of ISMRMRD, which fastMRI files carry too."""

from xml.etree import ElementTree

import numpy as np

_NAMESPACE = {"": "http://www.ismrm.org/ISMRMRD"}


class IsmrmrdHeader:
    """The first encoding that a header describes. Each method returns `None` where the header is silent."""

    def __init__(self, xml: str | bytes) -> None:
        self._root = ElementTree.fromstring(xml)

    def matrix(self, space: str) -> tuple[int, int] | None:
        """Return the (readout, phase) size of `encodedSpace` or `reconSpace`."""
        return self._integers(f"{space}/matrixSize", "x", "y")

    def affine(self) -> np.ndarray | None:
        """Return an affine map with the voxel size alone: the header does not say how the patient lay."""
        matrix = self.matrix("reconSpace")
        sides = [float(self._text(f"reconSpace/fieldOfView_mm/{axis}") or 0) for axis in "xyz"]
        if matrix is None or not all(side > 0 for side in sides):
            return None
        height, width, thickness = sides
        return np.diag([-width / matrix[1], -height / matrix[0], thickness, 1])

    def field_of_view(self, space: str) -> tuple[float, float] | None:
        """Return the (readout, phase) extent of `encodedSpace` or `reconSpace`, in millimetres."""
        height, width = (float(self._text(f"{space}/fieldOfView_mm/{axis}") or 0) for axis in "xy")
        return (height, width) if height > 0 and width > 0 else None

    def phase_limits(self) -> tuple[int, int] | None:
        """Return the phase-encoding step at the centre of k-space, and the last one."""
        return self._integers("encodingLimits/kspace_encoding_step_1", "center", "maximum")

    def acquired_columns(self, width: int) -> np.ndarray | None:
        """Return `(width,)` flags that are false for the phase-encoding steps that are only padding."""
        encoded = self.matrix("encodedSpace")
        limits = self.phase_limits()
        if encoded is None or limits is None:
            return None
        center, maximum = limits
        steps = np.arange(width) - (encoded[1] // 2 - center)
        return (steps >= 0) & (steps <= maximum)

    def _text(self, name: str) -> str | None:
        return self._root.findtext(f"encoding/{name}", None, _NAMESPACE)

    def _integers(self, parent: str, *names: str) -> tuple[int, int] | None:
        first, second = (self._text(f"{parent}/{name}") for name in names)
        return (int(first), int(second)) if first and second else None
