"""`mlem` beside the best-filtered FBP on PET and SPECT, and what EM does to the likelihood and the counts.

python -m benchmarks.emission DATA [--counts N ...]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

import lightning_recon as lr
from benchmarks import regret_rows as sources
from lightning_recon.metrics import snr
from lightning_recon.physics.ct.fbp import FILTERS
from lightning_recon.physics.emission.simulation import EmissionProtocol
from lightning_recon.physics.scan import Frame

SCANNERS = {"pet": (128, 128), "spect": (64, 60)}
"""The image's side, and the views."""
CUTOFFS = (0.08, 0.11, 0.15, 0.2, 0.27, 0.35, 0.45, 0.6, 0.8, 1.0)
COLUMNS = {
    "`mlem`": ("mlem", {}),
    "`subsets=8`": ("mlem", {"subsets": 8}),
    "`auto`": ("auto", {}),
}


def circle(side):
    axis = torch.arange(side) - (side - 1) / 2
    return torch.hypot(axis[:, None], axis) < side / 2


def activities(data, side):
    """Two MR brains and two CT bodies, whose grey values stand in for activity."""
    images = [*sources.brain(data), *sources.body(data)]
    return [F.interpolate(one[None, None], (side, side), mode="area")[0, 0] * circle(side) for one in images]


def best_fbp(scan, truth):
    """The SNR of the best filter and cut-off for this very image, without negative values or corners."""
    images = (scan.operator.fbp(scan.data, name, cutoff) for name in FILTERS for cutoff in CUTOFFS)
    return max(snr((one.relu() * circle(len(one))).numpy(), truth.numpy()) for one in images)


def measure(scan, truth):
    """Return for each column its SNR, the share of the counts that it gains or loses, and its CPU seconds."""
    rows = []
    for method, settings in COLUMNS.values():
        started = time.process_time()
        image = lr.reconstruct(scan, method, settings).image
        seconds = time.process_time() - started
        drift = float(scan.operator(image).double().sum() / scan.data.double().sum()) - 1
        rows.append((snr(image.numpy(), truth.numpy()), abs(drift), seconds))
    return rows


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--counts", type=float, nargs="+", default=[3e4, 3e5])
    args = parser.parse_args()
    row("SNR, dB", "Best FBP", *COLUMNS, "Least lead of `mlem`", "Of `auto`")
    row(*["---"] * (len(COLUMNS) + 4))
    gains, drifts = [], []
    for kind, (side, views) in SCANNERS.items():
        truths, results = activities(args.data, side), []
        for counts in args.counts:
            protocol = EmissionProtocol(kind, views, counts)
            scans = [protocol.measure(truth, Frame(), seed) for seed, truth in enumerate(truths)]
            fbp = np.array(list(map(best_fbp, scans, truths)))
            results += (found := list(map(measure, scans, truths)))
            scores = np.array(found)[..., 0]
            cells = fbp.mean(), *scores.mean(axis=0), *(scores.T[[0, 2]] - fbp).min(axis=1)
            row(f"{kind.upper()}, {counts:,.0f} counts", *(f"{one:.1f}" for one in cells))
            history = lr.reconstruct(scans[0], "mlem", {"iterations": 100}).history[0]
            gains.append(np.diff(history["log_likelihood"]).min())
            drifts.append(np.abs(np.array(history["expected_counts"]) / float(scans[0].data.sum()) - 1).max())
        _, worst_drifts, _ = np.max(results, axis=0).T
        row(f"{kind.upper()}: counts are off by at most", "", *(f"{one:.2%}" for one in worst_drifts), "", "")
        seconds = np.median(results, axis=0)[:, 2]
        row(f"{kind.upper()}: median CPU seconds", "", *(f"{one:.1f}" for one in seconds), "", "")
    print(f"\nIn 100 iterations the log-likelihood's least gain is {min(gains):.3g},", end=" ")
    print(f"and the counts are off by at most {max(drifts):.1e}.")
