"""The networks that ship no weights, each after a short training: python -m benchmarks.unrolled [NAME ...]

Each trains from its config for five minutes of CPU time on one thread, and is then scored on the validation
images beside its direct inverse and `tv`.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Timer

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.datamodules import AAPMDataModule
from lightning_recon.datamodules.augment import rescaled
from lightning_recon.datamodules.sampling import Sampling, draw
from lightning_recon.io.images.opening import open_images, physical
from lightning_recon.io.stack import Stack
from lightning_recon.metrics import score
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.pretrained.weights import Weights

DATA = Path(__file__).parents[2] / "shared/data"
TRAINING = {"ct": ("ct/train/*.nii.gz",), "mri": ("mri/train/ms*/*.nii.gz", "mri/train/forrest*/*.nii.gz")}
VALIDATION = {"ct": ("ct/val/*.npz",), "mri": ("mri/val/*/*",)}
SIDE = 128


@dataclass(frozen=True)
class Task:
    """How one network's images are measured, the method that applies it, and more flags for `fit`."""

    modality: str
    sampling: dict[str, Any]
    method: str = "unrolled"
    side: int = SIDE
    flags: tuple[str, ...] = ()


SPARSE_CT, MRI = Task("ct", {"views": 30, "snr": 40}), Task("mri", {"acceleration": 4, "snr": 40})
TASKS = {
    "varnet": MRI,
    "admm-net": MRI,
    "bcd-net": MRI,
    "lista": SPARSE_CT,
    "primal-dual": SPARSE_CT,
    "automap": Task(
        "mri", MRI.sampling | {"mask": "uniform"}, "automap", 32, ("--model.size=32", "--model.filters=16")
    ),
    "wavresnet": Task("ct", {"views": 180, "photons": 5000, "snr": None}, "unet"),
    "cyclegan": Task("ct", {"views": 720, "snr": None}, "cyclegan"),
}


class CpuTimer(Timer):
    """Ends a run, and sets its learning rate, by the process's CPU time. Other programs then do not matter."""

    def __init__(self, seconds: float) -> None:
        super().__init__(timedelta(seconds=seconds))
        self._began: float | None = None

    def on_train_start(self, *arguments: Any) -> None:
        self._began = time.process_time()

    def time_elapsed(self, stage: str = "train") -> float:
        return 0.0 if self._began is None else time.process_time() - self._began


def images_of(stack: Stack) -> torch.Tensor:
    return physical(torch.from_numpy(np.stack([stack[n] for n in range(len(stack))])).float(), stack)


def volumes(data: Path, patterns: tuple[str, ...], side: int) -> list[torch.Tensor]:
    """Return the images of each file, with `side` pixels along their longer side."""
    whole = (images_of(open_images(path)) for pattern in patterns for path in sorted(data.glob(pattern)))
    return [rescaled(images, side / max(images.shape[1:])) for images in whole]


def training_folder(task: Task, data: Path, folder: Path) -> Path:
    root = folder / f"{task.modality}-{task.side}"
    if not root.exists():
        root.mkdir(parents=True)
        for number, images in enumerate(volumes(data, TRAINING[task.modality], task.side)):
            np.save(root / f"{number}.npy", images.numpy())
    return root


def validation_scans(task: Task, data: Path) -> list[tuple[Scan, torch.Tensor]]:
    protocol = draw(Sampling(**task.sampling), task.modality, np.random.default_rng(0))
    images = [image for volume in volumes(data, VALIDATION[task.modality], task.side) for image in volume]
    return [(protocol.measure(image, Frame(), seed), image) for seed, image in enumerate(images)]


def unpaired_dose(task: Task, data: Path, folder: Path) -> tuple[Path, list[tuple[Scan, torch.Tensor]]]:
    """Return a folder to train on, and the second AAPM patient's quarter-dose scans with their full-dose images.

    The folder has the first patient's middle slice at full dose and the others at quarter dose: none at both.
    """
    first = AAPMDataModule(data / "ct/aapm", dose="quarter").volumes[0]
    root, middle = folder / "unpaired", len(first.images) // 2
    root.mkdir(parents=True, exist_ok=True)
    for dose, series in (("routine", first.images), ("low", first.source)):
        for number in range(len(series)):
            if (number == middle) == (dose == "routine"):
                for part in ("train", "val") if dose == "low" else ("train",):  # val only draws a curve.
                    (root / part / dose).mkdir(parents=True, exist_ok=True)
                    np.save(root / part / dose / f"{part}{number}.npy", images_of(series)[number].numpy())
    protocol = draw(Sampling(**task.sampling), "ct", np.random.default_rng(0))
    return root, [(protocol.measure(low, Frame(), 0), full) for low, full in held_out_pairs(data)]


def held_out_pairs(data: Path) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Return the second AAPM patient's slices at quarter and at full dose."""
    second = AAPMDataModule(data / "ct/aapm", dose="quarter").volumes[1]
    return list(zip(images_of(second.source), images_of(second.images), strict=True))


def train(name: str, task: Task, root: Path, seconds: float, flags: list[str]) -> Path:
    """Return the weights that `fit` writes beside `root`."""
    options = {
        "config": name,
        "data.root": root,
        "data.modality": task.modality,
        "data.sampling": json.dumps(task.sampling),
        "data.num_workers": 0,
        "trainer.max_time": "null",
        "trainer.callbacks+": "benchmarks.unrolled.CpuTimer",
        "trainer.callbacks.seconds": seconds,
        "trainer.accelerator": "cpu",
        "trainer.enable_progress_bar": "false",
        "trainer.enable_model_summary": "false",
        "trainer.logger.init_args.save_dir": root.parent,
    }
    if status := main(["fit", *(f"--{key}={value}" for key, value in options.items()), *task.flags, *flags]):
        raise SystemExit(status)
    return max(root.parent.glob(f"{name}/*/weights.safetensors"), key=lambda path: path.stat().st_mtime)


def scores(pairs: Iterable[tuple[torch.Tensor, torch.Tensor]]) -> str:
    """Return the mean PSNR and SSIM of images against their references."""
    each = [score(image.numpy(), truth.numpy()) for image, truth in pairs]
    psnr, ssim = (np.mean([one[key] for one in each]) for key in ("psnr", "ssim"))
    return f"{psnr:.1f} dB, {ssim:.3f}"


def row(name: str, task: Task, scans: list[tuple[Scan, torch.Tensor]], weights: Path) -> str:
    """Return the steps, and the scores of the direct inverse, `tv` and the network."""
    direct = "fbp" if task.modality == "ct" else "zero-filled"
    cells = [
        scores((lr.reconstruct(scan, method, weights=given).estimate, truth) for scan, truth in scans)
        for method, given in ((direct, None), ("tv", None), (task.method, weights))
    ]
    return f"| {name} | {Weights.read(weights).header['training']['steps']} | {' | '.join(cells)} |"


def generator_row(data: Path, weights: Path) -> str:
    """Return the scores of the quarter-dose images themselves, before and after the cycleGAN's generator."""
    generator, pairs = Weights.read(weights).build(), held_out_pairs(data)
    cleaned = ((generator(low[None] / unit_of(low))[0] * unit_of(low), full) for low, full in pairs)
    return f"| cyclegan, on the images | | {scores(pairs)} | | {scores(cleaned)} |"


def measure(names: list[str], data: Path, folder: Path, seconds: float, flags: list[str]) -> None:
    torch.set_num_threads(1)
    for name in names:
        task = TASKS[name]
        if name == "cyclegan":
            root, scans = unpaired_dose(task, data, folder)
        else:
            root, scans = training_folder(task, data, folder), validation_scans(task, data)
        weights = train(name, task, root, seconds, flags)
        print(row(name, task, scans, weights), flush=True)
        if name == "cyclegan":
            print(generator_row(data, weights), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `fit`.")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"some of {', '.join(TASKS)}; by default all"
    )
    parser.add_argument("--seconds", type=float, default=300, help="of CPU time for each run")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the images and the runs")
    given, others = parser.parse_known_args()
    if unknown := set(given.names) - set(TASKS):
        parser.error(f"unknown name {unknown.pop()}; choose from {', '.join(TASKS)}")
    print("| Network | Steps | Direct inverse | `tv` | Trained |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        measure(given.names or list(TASKS), given.data, given.keep or Path(temporary), given.seconds, others)
