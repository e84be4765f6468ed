"""Fit the model that turns replicas into intervals, on training images, and write it into the package.

python -m benchmarks.uncertainty_calibration ct|mri TRAINING_FOLDER [--scans N] [--store FOLDER]

Run it whenever the shipped weights or `auto` change. Reconstructions are kept in the store, and only those whose
weights have changed are made again; after a change to the code, empty it.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.uncertainty_cases import stored_case
from benchmarks.uncertainty_training import training_scans
from lightning_recon.methods.uncertainty.interval import (
    COVERAGE,
    IntervalModel,
    calibration_path,
    plane_features,
)

INSIDE, ANYWHERE = 4000, 800
"""Pixels that are drawn from each scan."""
STEPS, BATCH, DECAY = 400, 1024, 3e-4
JITTER = 0.5
"""Noise on the two features that a whole scan shares, so that the network cannot recognise a scan by them."""
RIDGES = (1.0, 3.0, 10.0, 30.0, 100.0)


def pixels(case):
    """Return the features of random pixels, with their error over the scan's mean one as a last column."""
    (features,) = plane_features(case.evidence)
    rows = torch.cat([features, (case.error / case.error[case.inside].mean())[..., None]], dim=-1)
    pools = (rows[case.inside], INSIDE), (rows.flatten(0, 1), ANYWHERE)
    return torch.cat([pool[torch.randint(len(pool), (count,))] for pool, count in pools])


def fit_pattern(cases):
    """Return the model under which the errors are likeliest as Laplace noise. Each scan has a size of its own."""
    torch.manual_seed(0)
    model, rows = IntervalModel(), torch.cat([pixels(case) for case in cases])
    model.centre, model.spread = rows[:, :-1].mean(dim=0), rows[:, :-1].std(dim=0).clamp(min=0.3)
    sizes = torch.zeros(len(cases), requires_grad=True)
    optimiser = torch.optim.Adam([*model.parameters(), sizes], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        batch = rows[drawn := torch.randint(len(rows), (BATCH,))]
        batch[:, -3:-1] += JITTER * torch.randn(BATCH, 2)
        expected = model(batch[:, :-1]) + sizes[drawn // (INSIDE + ANYWHERE)]
        penalty = model.hidden.weight.square().sum() + model.output.weight.square().sum()
        optimiser.zero_grad()
        ((batch[:, -1] / expected.exp() + expected).mean() + DECAY * penalty).backward()
        optimiser.step()
        schedule.step()
    return model.requires_grad_(False)


def ridge_regression(inputs, targets, ridge):
    """Return the weights with the intercept last, and what is predicted for each target when it is left out."""
    design = torch.cat([inputs, torch.ones(len(inputs), 1)], dim=1)
    penalty = torch.diag(torch.tensor([ridge] * inputs.shape[1] + [0.0]))
    solver = torch.linalg.solve(design.T @ design + penalty, design.T)
    weights = solver @ targets
    return weights, targets - (targets - design @ weights) / (1 - (design @ solver).diagonal())


def calibrate(cases):
    """Return the model, and each scan's coverage when it is left out of the fit of the size."""
    model = fit_pattern(cases)
    patterns, summaries = zip(*(model.pattern(case.evidence) for case in cases), strict=True)
    ratios = [(case.error / pattern)[case.inside] for case, pattern in zip(cases, patterns, strict=True)]
    targets = torch.stack([ratio.quantile(COVERAGE).log() for ratio in ratios])
    fits = [ridge_regression(torch.stack(summaries), targets, ridge) for ridge in RIDGES]
    weights, left_out = min(fits, key=lambda fit: (fit[1] - targets).square().sum())
    model.size.weight[0], model.size.bias[0] = weights[:-1], weights[-1]
    shares = [(ratio <= size.exp()).float().mean() for ratio, size in zip(ratios, left_out, strict=True)]
    return model, np.array(shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modality", choices=("ct", "mri"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--scans", type=int, default=40)
    parser.add_argument("--store", type=Path, default=Path("outputs/uncertainty"))
    args = parser.parse_args()
    cases = [stored_case(args.store, *one) for one in training_scans(args.data, args.modality, args.scans)]
    model, shares = calibrate(cases)
    tensors = {
        name: values.double().round(decimals=5).tolist() for name, values in model.state_dict().items()
    }
    calibration_path(args.modality).write_text(json.dumps({"scans": args.scans, "tensors": tensors}) + "\n")
    print("Coverage of each scan when it is left out, in %:", *np.round(100 * shares).astype(int))
    ranks = np.mean(
        [(case.spearman(model.half_width(case.evidence)), case.spearman(case.edges)) for case in cases], 0
    )
    print("Spearman on these scans: {:.2f}, and {:.2f} for an edge map".format(*ranks))
