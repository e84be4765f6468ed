"""Real slices that come with pydicom and matplotlib, and random phantoms. Nothing is downloaded."""

import gzip
from importlib.resources import files
from pathlib import Path

import numpy as np

from lightning_recon.datamodules.volume import Volume
from lightning_recon.io.images.dicom.choice import open_dicom
from lightning_recon.io.stack import MemoryStack, Stack
from lightning_recon.physics.phantoms import random_phantom

_DICOM = {
    "ct": {"ct-head": "J2K_pixelrep_mismatch.dcm", "ct-skull": "693_J2KI.dcm", "ct-spine": "CT_small.dcm"},
    "mri": {"mr-abdomen": "examples_overlay.dcm"},
}


def real_samples(modality: str) -> dict[str, Stack]:
    """Return the sample slices of a modality by name, from the data folders of pydicom and matplotlib."""
    folder = Path(str(files("pydicom"))) / "data" / "test_files"
    samples: dict[str, Stack] = {}
    if modality == "mri":
        path = Path(str(files("matplotlib"))) / "mpl-data" / "sample_data" / "s1045.ima.gz"
        brain = np.frombuffer(gzip.decompress(path.read_bytes()), ">u2").reshape(256, 256)
        samples["mr-brain"] = MemoryStack(path, brain, modality="mri")
    return samples | {name: open_dicom(folder / file) for name, file in _DICOM[modality].items()}


class Phantoms(Stack):
    kind = "phantoms"

    def __init__(self, count: int, size: int) -> None:
        super().__init__(Path(__file__), (count, size, size))

    def stored_plane(self, index: int) -> np.ndarray:
        return random_phantom(self.shape[-1], np.random.default_rng(index)).numpy()


def sample_volumes(modality: str) -> list[Volume]:
    """Return the built-in data set. The first real slice validates; the others and the phantoms train."""
    stacks = real_samples(modality) | {"phantoms": Phantoms(24, 256)}
    return [
        Volume(name, name, modality, stack, part="train" if index else "val")
        for index, (name, stack) in enumerate(stacks.items())
    ]
