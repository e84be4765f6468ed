import numpy as np
import pytest
from fastmri import evaluate

from lightning_recon.metrics import score
from tests.objects import phantom


def test_scores_are_fastmris():
    truth = np.stack([phantom(40, seed).numpy() * (seed + 1) for seed in range(3)])
    result = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape).astype(np.float32)
    scores = score(result, truth)
    for name in ("psnr", "ssim", "nmse"):
        assert scores[name] == pytest.approx(getattr(evaluate, name)(truth, result).item(), rel=1e-4)


def test_analytic_values_and_empty_slices():
    truth = np.stack([np.full((8, 8), 2.0), np.zeros((8, 8))])
    scores = score(1.1j * truth, truth)
    assert (scores["snr"], scores["nmse"], scores["rmse"]) == pytest.approx((20, 0.01, 0.2 / 2**0.5))
