"""Scores of a reconstructed volume against its reference."""

import math

import numpy as np
from skimage.metrics import structural_similarity

from lightning_recon.errors import InputError

FORMATS = {"snr": "{:.2f} dB", "psnr": "{:.2f} dB", "ssim": "{:.4f}", "nmse": "{:.4g}", "rmse": "{:.4g}"}
NAMES = tuple(FORMATS)
_SSIM_WINDOW = 7


def snr(result: np.ndarray, reference: np.ndarray) -> float:
    """20 log10(|reference| / |error|), in dB."""
    reference = np.asarray(reference, np.float64)
    return _decibels(np.mean(reference**2), np.mean((result - reference) ** 2))


def score(result: np.ndarray, reference: np.ndarray, peak: float | None = None) -> dict[str, float]:
    """Complex images are scored by magnitude.

    SNR is the mean over slices, as in the papers. PSNR, SSIM and NMSE are fastMRI's: over the volume,
    with the reference's maximum as the data range (its span, if it has negative values).
    """
    if result.squeeze().shape != reference.squeeze().shape:
        raise InputError(
            f"the result has shape {result.shape} and the reference {reference.shape}; give a matching pair"
        )
    result, reference = (
        (np.abs(one) if np.iscomplexobj(one) else one).astype(np.float64).reshape(-1, *reference.shape[-2:])
        for one in (result, reference)
    )
    if not reference.any():
        raise InputError("the reference is zero everywhere, so nothing can be scored; check the file")
    peak = peak or float(reference.max() - min(reference.min(), 0)) or 1.0
    error = float(np.mean((result - reference) ** 2))
    pairs = list(zip(result, reference, strict=True))
    fits_window = min(reference.shape[-2:]) >= _SSIM_WINDOW
    return {
        "snr": float(np.mean([snr(one, truth) for one, truth in pairs if truth.any()])),
        "psnr": _decibels(peak**2, error),
        "ssim": float(np.mean([structural_similarity(*pair, data_range=peak) for pair in pairs]))
        if fits_window
        else math.nan,
        "nmse": error / float(np.mean(reference**2)),
        "rmse": math.sqrt(error),
    }


def _decibels(signal: float, error: float) -> float:
    return 10 * math.log10(signal / error) if error else math.inf
