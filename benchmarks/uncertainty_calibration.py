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
import torch.nn.functional as F

from benchmarks.uncertainty_cases import SMOOTHING, stored_case
from benchmarks.uncertainty_training import training_scans
from lightning_recon.methods.uncertainty.interval import (
    COVERAGE,
    LOCAL_FEATURES,
    SCAN_FEATURES,
    IntervalModel,
    calibration_path,
    object_mask,
    plane_features,
)

STEPS, BATCH, SIDE = 1800, 10, 40
"""Each step takes that many square patches of that side, from around pixels of the object."""
JITTER = 0.3
"""Noise on the features that a whole scan shares, so that the network cannot recognise a scan by them."""
RANKING_WEIGHT, AIR_WEIGHT = 3.0, 0.1
ROOT_MEAN_SQUARE = 0.25
"""The logarithm of the errors' root mean square over their mean size: 0.23 if Gaussian, and 0.35 if Laplace."""
RIDGES = (1.0, 3.0, 10.0, 30.0, 100.0)
REACH = 2 * SMOOTHING


def smoothed(images):
    """Return `(batch, H, W)` images under a Gaussian, less `REACH` pixels on each side."""
    kernel = torch.exp(-((torch.arange(-REACH, REACH + 1) / SMOOTHING) ** 2) / 2)
    return F.conv2d(images[:, None], (kernel[:, None] * kernel / kernel.sum() ** 2)[None, None])[:, 0]


def random_patch(planes, centres, rng):
    corner = centres[rng.integers(len(centres))] - SIDE // 2
    top, left = np.clip(corner, 0, np.subtract(planes.shape[1:], SIDE))
    return planes[:, top : top + SIDE, left : left + SIDE].flip([a for a in (1, 2) if rng.random() < 0.5])


def pattern_loss(logarithms, errors, inside):
    """The errors' negative log-likelihood as Laplace noise, and the misfit of their smoothed power in logarithms."""
    middle = np.s_[:, REACH:-REACH, REACH:-REACH]
    likelihood = errors / logarithms.exp() + logarithms
    ranking = smoothed(logarithms.exp()).log() + ROOT_MEAN_SQUARE - (smoothed(errors**2) + 1e-4).log() / 2
    return ((likelihood[middle] + RANKING_WEIGHT * ranking**2) * (AIR_WEIGHT + inside[middle])).mean()


def fit_pattern(cases):
    """Return the model with its network fitted. Each scan has a size of its own meanwhile."""
    torch.manual_seed(0)
    model, rng, stacks, centres, in_object = IntervalModel(), np.random.default_rng(0), [], [], []
    for case in cases:
        (features,), inside = plane_features(case.evidence), case.inside
        stacks.append(torch.cat([features, (case.error / case.error[inside].mean())[None], inside[None]]))
        centres.append(inside.nonzero().numpy())
        in_object.append(features[:, object_mask(case.evidence)])
    means = torch.stack([one.mean(dim=1) for one in in_object])
    model.centre, model.scan_spread = means.mean(dim=0), means.std(dim=0).clamp(min=0.1)
    model.spread = torch.cat([one[:, ::20] for one in in_object], dim=1).std(dim=1).clamp(min=0.3)
    torch.nn.init.zeros_(model.tail.weight)

    sizes = torch.zeros(len(cases), requires_grad=True)
    groups = [{"params": model.parameters()}, {"params": [sizes], "lr": 0.03, "weight_decay": 0}]
    optimiser = torch.optim.AdamW(groups, 0.005, weight_decay=0.2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        drawn = rng.integers(len(cases), size=BATCH)
        batch = torch.stack([random_patch(stacks[one], centres[one], rng) for one in drawn])
        batch[:, LOCAL_FEATURES:-2] += JITTER * torch.randn(BATCH, SCAN_FEATURES, 1, 1)
        optimiser.zero_grad()
        pattern_loss(model(batch[:, :-2]) + sizes[drawn, None, None], batch[:, -2], batch[:, -1]).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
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
    parser.add_argument("--scans", type=int, default=120)
    parser.add_argument("--store", type=Path, default=Path("outputs/uncertainty"))
    args = parser.parse_args()
    cases = [stored_case(args.store, *one) for one in training_scans(args.data, args.modality, args.scans)]
    model, shares = calibrate(cases)
    tensors = {
        name: values.double().round(decimals=4).tolist() for name, values in model.state_dict().items()
    }
    calibration_path(args.modality).write_text(json.dumps({"scans": args.scans, "tensors": tensors}) + "\n")
    print("Coverage of each scan when it is left out, in %:", *np.round(100 * shares).astype(int))
    ranks = np.mean(
        [(case.spearman(model.half_width(case.evidence)), case.spearman(case.edges)) for case in cases], 0
    )
    print("Spearman on these scans: {:.2f}, and {:.2f} for an edge map".format(*ranks))
