"""Scores of a reconstructed volume against its reference."""

import math
from collections.abc import Iterable

import numpy as np

from lightning_recon.errors import InputError

FORMATS = {"snr": "{:.2f} dB", "psnr": "{:.2f} dB", "ssim": "{:.4f}", "nmse": "{:.4g}", "rmse": "{:.4g}"}
NAMES = tuple(FORMATS)
_SSIM_WINDOW = 7


def snr(result: np.ndarray, reference: np.ndarray) -> float:
    """20 log10(|reference| / |error|), in dB."""
    reference = np.asarray(reference, np.float64)
    return _decibels(np.mean(reference**2), np.mean((result - reference) ** 2))


class Tally:
    """Scores a volume a slice at a time. Complex images are scored by magnitude.

    SNR is the mean over slices, as in the papers. PSNR, SSIM and NMSE are fastMRI's: over the volume,
    with `peak` as the data range.
    """

    def __init__(self, peak: float) -> None:
        self.peak = peak
        self._powers: list[tuple[float, float]] = []
        self._similarities: list[float] = []

    def add(self, result: np.ndarray, reference: np.ndarray) -> None:
        from skimage.metrics import structural_similarity  # Slow to import.

        result, reference = _real(result), _real(reference)
        self._powers.append((float(np.mean(reference**2)), float(np.mean((result - reference) ** 2))))
        fits = min(reference.shape) >= _SSIM_WINDOW
        self._similarities.append(
            structural_similarity(result, reference, data_range=self.peak) if fits else math.nan
        )

    def scores(self) -> dict[str, float]:
        signal, error = np.mean(self._powers, axis=0).tolist()
        return {
            "snr": float(np.mean([_decibels(*powers) for powers in self._powers if powers[0]])),
            "psnr": _decibels(self.peak**2, error),
            "ssim": float(np.mean(self._similarities)),
            "nmse": error / signal,
            "rmse": math.sqrt(error),
        }


def data_range(references: Iterable[np.ndarray]) -> float:
    """Return the peak for PSNR and SSIM: the references' maximum, or their span if there are negative values."""
    ends = [0.0, *(end for image in map(_real, references) for end in (image.min(), image.max()))]
    if max(ends) == min(ends):
        raise InputError("the reference is zero everywhere, so nothing can be scored; check the file")
    return float(max(ends) - min(ends))


def score(result: np.ndarray, reference: np.ndarray, peak: float | None = None) -> dict[str, float]:
    """Return the scores of `(..., H, W)` images by name, as `Tally` defines them."""
    results, references = (one.reshape(-1, *reference.shape[-2:]) for one in (result, reference))
    tally = Tally(peak or data_range(references))
    for pair in zip(results, references, strict=True):
        tally.add(*pair)
    return tally.scores()


def _real(image: np.ndarray) -> np.ndarray:
    return (np.abs(image) if np.iscomplexobj(image) else image).astype(np.float64)


def _decibels(signal: float, error: float) -> float:
    return 10 * math.log10(signal / error) if error else math.inf
