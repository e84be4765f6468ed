"""Coverage, ranking and cost of the uncertainty on validation scans, and what it shows of a hidden lesion.

python -m benchmarks.uncertainty ct|mri|lesion DATA [--slices N] [--only TEXT] [--store FOLDER]

DATA holds ct/val, mri/val, mri/val-body and mri/kspace. Costs are ratios of CPU time: set OMP_NUM_THREADS=1.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks import regret_rows as sources
from benchmarks.regret_rows import MeasuredRow, Row
from benchmarks.uncertainty_cases import stored_case
from lightning_recon.methods.uncertainty.interval import shipped_model
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

AUTO = ("auto",)


def other(source):
    """The same images in the other order, so that rows of one slice do not all take the same."""
    return lambda data: list(source(data))[::-1]


def small_body(data):
    """The AAPM slices that `sources.body` leaves out, at 256x256."""
    return F.avg_pool2d(torch.from_numpy(np.load(data / "ct/val/aapm_val.npz")["images"][[3, 7]]).float(), 2)


ROWS = {
    "ct": [
        Row("512², 60 views, 40 dB", sources.body, CtProtocol(60, snr=40), AUTO),
        Row("256², 30 views, 50 dB", small_body, CtProtocol(30, snr=50), ("auto", "tv")),
        Row("256², fan, 90 views, 30 dB", other(small_body), CtProtocol(90, fan=sources.FAN, snr=30), AUTO),
        Row("256², arc of 120°, 50 dB", sources.small_body, sources.arc(120), AUTO),
        Row("256², 360 views, 10⁴ photons", other(sources.small_body), CtProtocol(360, photons=1e4), AUTO),
    ],
    "mri": [
        Row("Brain, random 4x, 40 dB", sources.brain, MriProtocol(4, snr=40), ("auto", "tv")),
        Row("Brain, equispaced 8x, 30 dB", other(sources.brain), MriProtocol(8, "equispaced", snr=30), AUTO),
        Row("Brain, points 3x, 25 dB", sources.brain, MriProtocol(3, "points", snr=25), AUTO),
        Row("Body, random 4x, 40 dB", sources.abdomen_and_neck, MriProtocol(4, snr=40), AUTO),
        MeasuredRow(
            "Measured, 8 coils, equispaced 4x",
            sources.measured("brain_8coil"),
            MriProtocol(4, "equispaced"),
            AUTO,
        ),
    ],
}
LESION_RADIUS, LESION_CONTRAST = 1.5, 0.15
"""In pixels, and over the brightness."""


def scored_rows(modality, data, store, slices=1, only=""):
    """Yield each row's name and method, its cases and their half-widths, and its cost over the reconstruction's."""
    model = shipped_model(modality, CPU)
    for number, row in enumerate(ROWS[modality]):
        for method in row.rivals if only in row.name else ():
            cases = [
                stored_case(store, f"{modality}-{number}", method, scan, torch.from_numpy(truth))
                for scan, truth in row.cases(data)[:slices]
            ]
            started = time.process_time()
            widths = [model.half_width(case.evidence) for case in cases]
            extra = time.process_time() - started + sum(case.replica_seconds for case in cases)
            yield row.name, method, cases, widths, 1 + extra / sum(case.seconds for case in cases)


def print_table(*arguments):
    print("| Scan | Method | Coverage | Spearman | Of an edge map | Cost |\n|---|---|---|---|---|---|")
    for name, method, cases, widths, cost in scored_rows(*arguments):
        scores = [
            (case.coverage(width), case.spearman(width), case.spearman(case.edges))
            for case, width in zip(cases, widths, strict=True)
        ]
        coverage, ours, edges = np.mean(scores, axis=0)
        print(f"| {name} | `{method}` | {coverage:.1%} | {ours:.2f} | {edges:.2f} | {cost:.1f} |", flush=True)


def planted_lesion(data, store):
    """Plant a disc in the brain of the first MRI row, where the tissue is most even, and see what becomes of it."""
    row, model = ROWS["mri"][0], shipped_model("mri", CPU)
    image = row.source(data)[0]
    mean, power = (F.avg_pool2d(one[None], 15, 1, 7)[0] for one in (image, image.square()))
    unevenness = torch.where(mean > 0.8 * brightness(image), power - mean.square(), torch.inf)
    y, x = map(int, np.unravel_index(int(unevenness.argmin()), image.shape))
    disc = (
        torch.hypot(torch.arange(len(image))[:, None] - 1.0 * y, torch.arange(image.shape[1]) - 1.0 * x)
        <= LESION_RADIUS
    )
    lesion = LESION_CONTRAST * brightness(image) * disc
    scan = row.protocol.measure(image, Frame(), 0)
    hidden = lesion - scan.operator.normal(lesion)
    before = stored_case(store, "mri-0", "auto", scan, image)
    print(
        "| Lesion | Its contrast in the result | Its pixels inside the interval | Change of the half-width there |"
    )
    print("|---|---|---|---|")
    for name, change in (("The disc", lesion), ("Its unsampled part alone", hidden)):
        after = stored_case(
            store, "lesion", "auto", replace(scan, data=scan.data + scan.operator(change)), image + change
        )
        old, new = (
            torch.stack([case.truth, case.evidence.image, model.half_width(case.evidence)])[:, disc]
            * case.evidence.brightness
            for case in (before, after)
        )
        (planted, shown, _), covered = (new - old).mean(dim=1), (new[0] - new[1]).abs() <= new[2]
        widening = new[2].mean() / old[2].mean() - 1
        print(
            f"| {name} | {shown / planted:.0%} | {int(covered.sum())} of {len(covered)} | {widening:+.0%} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("ct", "mri", "lesion"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--slices", type=int, choices=(1, 2), default=2)
    parser.add_argument("--only", default="", help="rows with this in their name")
    parser.add_argument("--store", type=Path, default=Path("outputs/uncertainty"))
    args = parser.parse_args()
    if args.part == "lesion":
        planted_lesion(args.data, args.store)
    else:
        print_table(args.part, args.data, args.store, args.slices, args.only)
