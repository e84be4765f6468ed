"""One volume of a data set, not yet loaded."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_recon.datamodules.sampling import Samplings, draw
from lightning_recon.errors import InputError
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import Stack
from lightning_recon.physics.simulation import KSpaceProtocol
from lightning_recon.physics.stream import ScanStream, SizeCheck
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import open_scans
from lightning_recon.preparation.simulation import simulate, undersample_fastmri


@dataclass(frozen=True, eq=False)
class Volume:
    """Where a volume's images and measurements are, and whose they are.

    Attributes:
        name: unique in its data set; outputs are named after it. It starts with a folder where inputs share a name.
        images: the true images, if known.
        source: what is measured in place of `images`: quarter-dose images, k-space or a scan file.
        part: train, val or test, where the folder layout says.
        fault: why its file cannot be read.
        identified: whether the files themselves name the patient. Otherwise `patient` is a file's or folder's name.
    """

    name: str
    patient: str
    modality: str | None
    images: Stack | None
    source: Stack | Path | None = None
    part: str | None = None
    fault: str | None = None
    identified: bool = False

    @property
    def paths(self) -> list[Path]:
        held = (self.images, self.source)
        return [one if isinstance(one, Path) else one.path for one in held if one is not None]


@dataclass(eq=False)
class Case:
    """A volume and the way it is measured: one batch of `test` or `predict`."""

    volume: Volume
    modality: str
    sampling: Samplings
    seed: int
    hints: Hints

    def scans(self, check_size: SizeCheck | None = None) -> ScanStream:
        """Return the volume's scans. They are the same for a given name and seed, whatever else is in the data set."""
        if self.volume.fault is not None:
            raise InputError(self.volume.fault)
        source = self.volume.source or self.volume.images
        assert source is not None
        if isinstance(source, Path):
            return open_scans(source, self.hints, check_size)
        seed = zlib.crc32(f"{self.seed} {self.volume.name}".encode(errors="surrogateescape"))
        measured = isinstance(source, FastMriFile)
        protocol = draw(self.sampling, self.modality, np.random.default_rng(seed), measured)
        if isinstance(source, FastMriFile) and isinstance(protocol, KSpaceProtocol):
            return undersample_fastmri(source, protocol)
        return simulate(source, protocol, seed)

    def to(self, device: object, non_blocking: bool = False) -> "Case":
        """Return the case itself: nothing is loaded yet, so Lightning has nothing to move."""
        return self

    def reference(self) -> Stack:
        """Return the images to score against, which for a fastMRI file are its stored target."""
        images = self.volume.images
        assert images is not None
        return open_images(images.path) if isinstance(images, FastMriFile) else images
