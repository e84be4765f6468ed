"""Sinogram interpolation between views, the baselines of the CoIL paper's table II."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, make_interp_spline


def interpolate_views(sinogram: np.ndarray, angles: np.ndarray, wanted: np.ndarray, kind: str) -> np.ndarray:
    """`linear` or `bicubic`, for a centred parallel beam whose rising angles lie within half a turn.

    Half a turn on, the views repeat in mirror image, so the last views have neighbours too. Bins stay
    where they are, which leaves of bicubic interpolation its Catmull-Rom cubic across the views.
    """
    angles = np.concatenate([angles - np.pi, angles, angles + np.pi])
    views = np.concatenate([sinogram[:, ::-1], sinogram, sinogram[:, ::-1]])
    if kind == "linear":
        return make_interp_spline(angles, views, k=1)(wanted)
    return CubicHermiteSpline(angles, views, np.gradient(views, angles, axis=0))(wanted)
