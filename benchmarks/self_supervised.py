"""Fine-tuning without references beside fine-tuning with them: python -m benchmarks.self_supervised ct|mri

Both start from the shipped cascade, train on the same slices, and have the same time. `auto` is then scored on other
slices. The self-supervised run is given one scan file of each volume, and no image.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.datamodules.sampling import Sampling, draw
from lightning_recon.io.images.opening import open_images
from lightning_recon.metrics import score
from lightning_recon.physics.scan import Frame, Scan

DATA = Path(__file__).parents[2] / "shared/data"
SAMPLINGS = {"ct": {"views": 360, "photons": 2000, "snr": None}, "mri": {"acceleration": 4, "snr": 40}}
RUNS = ("self-supervised", "supervised")


def read(path: Path) -> np.ndarray:
    stack = open_images(path)
    return np.stack([stack[number] for number in range(len(stack))])


def volumes(modality: str, data: Path) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Return the volumes to train on, and those to score by name."""
    if modality == "ct":
        cube = read(data / "ct/other/printed_cube.nii.gz").astype(np.float32) / 255
        return [cube[:80:2]], {"cube": cube[96::8]}
    abdomen = read(data / "mri/val-body/abdomen/complex.npy")
    *necks, last = (read(path).astype(np.complex64) for path in sorted(data.glob("mri/val-body/neck/*")))
    return [abdomen[[0, 1, 3, 4, 6, 7]], *necks], {"abdomen": abdomen[[2, 5]], "neck": last[::2]}


def measure(images: np.ndarray, modality: str, seed: int) -> Scan:
    protocol = draw(Sampling(**SAMPLINGS[modality]), modality, np.random.default_rng(seed))
    return protocol.measure(torch.from_numpy(images), Frame(), seed)


def write_training_data(training: list[np.ndarray], modality: str, folder: Path) -> None:
    for name in ("scans", "images/train", "images/val"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number, images in enumerate(training):
        lr.save(measure(images, modality, number), folder / f"scans/{number}.h5", overwrite=True)
        np.save(folder / f"images/train/{number}.npy", images)
    np.save(folder / "images/val/curve.npy", training[0][:1])  # It only draws a curve, and decides nothing.


def train(run: str, modality: str, folder: Path, flags: list[str]) -> Path:
    """Return the weights that `fit` writes."""
    words = ["--config=self-supervised", f"--data.root={folder / 'scans'}"]
    if run == "supervised":
        words = [
            f"--config=cascade-{modality}",
            f"--data.root={folder / 'images'}",
            f"--data.sampling={json.dumps(SAMPLINGS[modality])}",
            "--model.learning_rate=0.001",
        ]
    logs = [f"--trainer.logger.init_args.{one}" for one in (f"save_dir={folder}", f"name={run}")]
    if status := main(["fit", *words, *logs, "--trainer.enable_progress_bar=false", *flags]):
        raise SystemExit(status)
    return max(folder.glob(f"{run}/*/weights.safetensors"), key=lambda path: path.stat().st_mtime)


def compare(modality: str, data: Path, folder: Path, runs: list[str], flags: list[str]) -> None:
    training, scored = volumes(modality, data)
    write_training_data(training, modality, folder)
    scans = {name: measure(images, modality, 100 + n) for n, (name, images) in enumerate(scored.items())}

    def psnr(weights: Path | None) -> np.ndarray:
        images = {name: lr.reconstruct(scan, weights=weights).image.numpy() for name, scan in scans.items()}
        return np.array([score(images[name], scored[name])["psnr"] for name in scored])

    shipped = psnr(None)
    rows = [["Weights", "CPU seconds", *scored, "Mean gain"], ["---"] * (len(scored) + 3)]
    rows.append(["shipped", "", *(f"{one:.2f}" for one in shipped), ""])
    for run in runs:
        began = time.process_time()
        weights = train(run, modality, folder, flags)
        seconds, tuned = time.process_time() - began, psnr(weights)
        rows.append(
            [run, f"{seconds:.0f}", *(f"{one:.2f}" for one in tuned), f"{(tuned - shipped).mean():+.2f}"]
        )
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `fit`.")
    parser.add_argument("modality", choices=SAMPLINGS)
    parser.add_argument("--minutes", type=int, default=15, help="for each run")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the scans and the runs")
    given, others = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as temporary:
        limit = f"--trainer.max_time=00:00:{given.minutes:02}:00"
        compare(given.modality, given.data, given.keep or Path(temporary), given.runs, [limit, *others])
