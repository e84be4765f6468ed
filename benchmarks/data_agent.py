"""Why DIPIIR's k-space data agent adds nothing: python -m benchmarks.data_agent IMAGES

It runs `dipiir` with other data agents in the enhancement cGAN's place, and measures whether that network's change
points towards the truth. The scans are those of `benchmark dipiir-mri`, cut to their middle rows: a column mask treats
all rows alike.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from lightning_recon.evaluation.benchmark import _slices
from lightning_recon.evaluation.dipiir_suite import DipiirMriSuite
from lightning_recon.methods.dipiir.equilibrium import Dipiir
from lightning_recon.methods.dipiir.missing_data import estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import rough_tv
from lightning_recon.metrics import score
from lightning_recon.physics.linear_algebra import inner, norm
from lightning_recon.physics.scan import Frame
from lightning_recon.pretrained.library import Library

ROWS, TV_STEPS = 64, 4


def with_agent(target, scan, library):
    """Return the image of `dipiir` if its data agent steps towards `target`; with `None` it changes nothing."""

    class Replaced(Dipiir):
        def _data_prior(self, completion, enhance, defaults):
            return lambda data: data if target is None else data.lerp(target, defaults.enhancement_step)

    return Replaced()(scan, library).image


def measure(scan, truth, library):
    """Return one scan's figures by name."""
    missing = estimator_for(problem := Problem.of(scan))
    true_data, without = missing.operator(truth), Dipiir(data_weight=0)(scan, library).image
    completed = missing.image(missing.improve(None, library))
    images = {
        "the completed start": completed,
        "no agent": without,
        "an agent that changes nothing": with_agent(None, scan, library),
        "the enhancement cGAN": Dipiir()(scan, library).image,
        "towards the cascade's data": with_agent(
            missing.operator(lr.reconstruct(scan, "cascade").estimate), scan, library
        ),
        "towards the true data": with_agent(true_data, scan, library),
    }
    figures = {f"PSNR, {name}": score(one.numpy(), truth.numpy())["psnr"] for name, one in images.items()}
    inputs = {
        "the completed start": completed,
        "that after TV steps, as in training": rough_tv(replace(problem, start=completed), TV_STEPS, False),
        "the result without an agent": without,
    }
    for name, image in inputs.items():
        data = missing.operator(image)
        change, wanted = missing.improve(data, library) - data, true_data - data
        figures[f"Cosine of the cGAN's change and the right one, on {name}"] = inner(change, wanted) / (
            norm(change) * norm(wanted)
        )
    return figures


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--every", type=int, default=4, help="take every so many slices")
    args = parser.parse_args()
    library, protocol, figures = Library(), DipiirMriSuite().protocol("4x"), defaultdict(list)
    for image in _slices(args.images, None)[:: args.every]:
        truth = image[(len(image) - ROWS) // 2 :][:ROWS]
        for name, value in measure(protocol.measure(truth, Frame(), 0), truth, library).items():
            figures[name].append(value)
    for name, values in figures.items():
        print(f"{name}: {np.mean(values):.2f}, of {np.round(values, 2)}")


if __name__ == "__main__":
    main()
