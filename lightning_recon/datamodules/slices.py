"""Single slices for training and validation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset, get_worker_info

from lightning_recon.datamodules.augment import Slice, augment
from lightning_recon.datamodules.cache import DiskCache
from lightning_recon.datamodules.framing import framed
from lightning_recon.datamodules.measured import MeasuredSlice
from lightning_recon.datamodules.sampling import Samplings, choose, draw
from lightning_recon.datamodules.unpacked import UnpackedSlices
from lightning_recon.datamodules.volume import Volume
from lightning_recon.io.images.opening import physical
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import Stack
from lightning_recon.physics.intensity import WATER_PER_MM
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.espirit import calibration_region, espirit
from lightning_recon.physics.mri.fourier import as_complex, to_kspace
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.simulation import KSpaceProtocol, MriProtocol, ScanProtocol

_MEMORY_BYTES = 2**30
"""The size of the slices that all workers together keep in memory."""
_LARGEST_LIMITED_ANGLE_SIDE = 320
"""Pixels a side. Larger CT slices are halved for limited-angle training."""
_TAPER_WIDTH = 0.14
"""The faded margin as a share of half a side: about the blur of maps from a 16-line calibration region."""


@dataclass(eq=False)
class Example:
    """One slice. Sizes vary, so a batch is a list of these.

    Attributes:
        image: the true `(H, W)` image: attenuation for CT in HU, complex for MRI.
        low_dose: the same slice at quarter dose, in AAPM pairs.
        seed: for whatever else is random about this example. Fixed in validation.
        coil_images: `(coils, H, W)`, if several coils measure the slice.
        maps: their estimated sensitivities. `image` is then what those make of `coil_images`.
        measured_columns: `(W,)`, true for the columns of k-space that a scanner measured. `None` for a slice
            that comes from an image.
    """

    image: Tensor
    low_dose: Tensor | None
    modality: str
    sampling: Samplings
    frame: Frame
    seed: int
    coil_images: Tensor | None = None
    maps: Tensor | None = None
    measured_columns: np.ndarray | None = None

    @property
    def protocol(self) -> ScanProtocol:
        measured = self.measured_columns is not None
        return draw(self.sampling, self.modality, np.random.default_rng(self.seed), measured)

    def scan(self) -> Scan:
        """Return the slice as its protocol measures it. That is done on demand, because a denoiser needs no scan."""
        if self.maps is not None or self.measured_columns is not None:
            (scan,) = cast(KSpaceProtocol, self.protocol).undersample([self._full_kspace()], self.seed)
            return scan.to(self.image.device)
        measured = self.image if self.low_dose is None else self.low_dose
        return self.protocol.measure(measured.cpu(), self.frame, self.seed).to(measured.device)

    def strip(self, rows: int) -> "Example":
        """Return some rows of an MR slice. A column mask treats all rows alike, so they can be solved alone."""
        if isinstance(self.protocol, NonCartesianProtocol):  # Its streaks cross the rows.
            return self
        top = round(np.random.default_rng(self.seed).triangular(0, 0.5, 1) * max(0, len(self.image) - rows))
        return self._changed(lambda images: images[..., top : top + rows, :].contiguous())

    def coarsened(self) -> "Example":
        """Return a large limited-angle slice at half its size, which is much cheaper and keeps the coarse artefacts."""
        arc = getattr(self.protocol, "arc", None) or 180
        is_sized = choose(self.sampling, np.random.default_rng(self.seed)).size is not None
        if arc >= 180 or is_sized or max(self.image.shape) <= _LARGEST_LIMITED_ANGLE_SIDE:
            return self
        affine = None if self.frame.affine is None else self.frame.affine * [2, 2, 1, 1]
        halved = self._changed(lambda image: F.avg_pool2d(image[None], 2)[0])
        return replace(halved, frame=replace(self.frame, affine=affine))

    def to(self, device: torch.device, non_blocking: bool = False) -> "Example":
        return self._changed(lambda images: images.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "Example":
        return self._changed(lambda images: images.pin_memory())

    def with_simulated_coils(self) -> "Example":
        """Return the slice as its protocol's coils see it, with the maps that its own scan of them gives."""
        protocol = self.protocol
        if not isinstance(protocol, KSpaceProtocol) or protocol.coils == 1:
            return self
        image = self.image * _edge_taper(self.image.shape)
        scan = protocol.measure(image, self.frame, self.seed)
        kspace, mask = scan.data, cast(Tensor, scan.operator.kspace_mask())
        has_streaks = False
        if isinstance(scan.operator, NonCartesianFourier):
            (kspace, mask), has_streaks = scan.operator.calibration_kspace(scan.data), True
        if calibration_region(mask) is None or not self.image.any():
            return replace(self, sampling=_with_one_coil(self.sampling))
        noise = scan.operator.estimate_noise(scan.data[:1]) or 0.0
        maps = espirit(kspace, mask, noise, most_sets=1, has_streaks=has_streaks)[0]
        coil_images = protocol.coil_maps(self.image.shape, self.seed) * image
        return replace(self, image=(maps.conj() * coil_images).sum(dim=0), coil_images=coil_images, maps=maps)

    def _full_kspace(self) -> Scan:
        """Return all the k-space that there is of an MR slice, on the CPU."""
        mask = torch.ones(self.image.shape, dtype=torch.bool)
        if self.measured_columns is not None and isinstance(self.protocol, MriProtocol):
            mask &= torch.from_numpy(self.measured_columns)
        if self.coil_images is None or self.maps is None:
            return Scan(to_kspace(self.image).cpu(), CartesianFourier(mask))
        return Scan(to_kspace(self.coil_images).cpu(), Sense(mask, self.maps))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Example":
        """Return a copy with `change` applied to each of its images."""
        changed: dict[str, Any] = {
            name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)
        }
        return replace(self, **changed)


def _edge_taper(shape: tuple[int, ...]) -> Tensor:
    """Fade an image out towards its edges. Stored images are cropped, and coil maps would jump across the cut."""
    rows, columns = (((1 - torch.linspace(-1, 1, side).abs()) / _TAPER_WIDTH).clamp(max=1) for side in shape)
    return torch.outer(*(torch.sin(torch.pi / 2 * ramp) ** 2 for ramp in (rows, columns)))


def _with_one_coil(samplings: Samplings) -> Samplings:
    return (
        [replace(one, coils=1) for one in samplings]
        if isinstance(samplings, list)
        else replace(samplings, coils=1)
    )


class SliceDataset(Dataset[Any]):
    """Slices are read when first asked for, through the cache on disk. The workers together hold 1 GiB of them.

    Args:
        training_length: examples in an epoch. They are drawn at random and augmented. With `None`,
            every slice comes once, unchanged and with a fixed seed.
        use_kspace: take a fastMRI file's own k-space, and not its images.

    Attributes:
        prepare: turns each example into what a training step consumes.
    """

    def __init__(
        self,
        slices: list[tuple[Volume, int]],
        modality: str,
        sampling: Samplings,
        seed: tuple[int, ...],
        training_length: int | None = None,
        use_kspace: bool = True,
    ) -> None:
        self.slices, self.modality, self.sampling = slices, modality, sampling
        self.seed, self.training_length = seed, training_length
        self.use_kspace, self._disk = use_kspace, DiskCache.of_user()
        self.prepare: Callable[[Example], Any] | None = None
        volumes = dict.fromkeys(volume for volume, _ in slices)
        self._unpacked = UnpackedSlices(
            (one for volume in volumes for one in self._stacks(volume)), self._disk
        )
        self._held: dict[tuple[Volume, int], Slice | MeasuredSlice] = {}
        self._held_bytes = 0

    def __len__(self) -> int:
        return self.training_length or len(self.slices)

    def __getitem__(self, key: int | tuple[int, int]) -> Any:
        """Return an example, prepared if there is a `prepare`. In training, `key` may be an index and a seed."""
        example = self._example(key)
        return example if self.prepare is None else self.prepare(example)

    def _example(self, key: int | tuple[int, int]) -> Example:
        index, seed = key if isinstance(key, tuple) else (key, None)
        training = self.training_length is not None
        if training:
            # The seed differs between epochs, and the index between ranks.
            seed = int(torch.randint(2**31, ())) if seed is None else seed
            rng = np.random.default_rng([*self.seed, index, seed])
            index = int(rng.integers(len(self.slices)))
        else:
            rng = np.random.default_rng([*self.seed, index])
        loaded = self._load(index)
        if isinstance(loaded, MeasuredSlice):
            return self._from_kspace(loaded.augmented(rng) if training else loaded, int(rng.integers(2**31)))
        images = augment(loaded, self.modality, rng) if training else loaded.images
        return self._from_images(images, self.slices[index][0], int(rng.integers(2**31)))

    def _from_kspace(self, one: MeasuredSlice, seed: int) -> Example:
        coil_images = None if one.maps is None else one.coil_images
        return Example(
            one.image, None, "mri", self.sampling, Frame(), seed, coil_images, one.maps, one.columns
        )

    def _from_images(self, images: Tensor, volume: Volume, seed: int) -> Example:
        if self.modality == "mri":
            images = as_complex(images)
        stack = cast(Stack, volume.images)
        frame = Frame(stack.affine, WATER_PER_MM) if stack.hounsfield else Frame()
        if self.modality == "ct":
            chosen = choose(self.sampling, np.random.default_rng(seed))
            chosen = chosen if self.training_length else replace(chosen, phantoms=0.0)
            images, frame = framed(images, frame, chosen, np.random.default_rng([seed, 2]))
        low_dose = images[1] if len(images) > 1 else None
        return Example(images[0], low_dose, self.modality, self.sampling, frame, seed).with_simulated_coils()

    def _load(self, index: int) -> Slice | MeasuredSlice:
        place = self.slices[index]
        if place in self._held:
            return self._held[place]
        loaded, worker = self._read(*place), get_worker_info()
        if self._held_bytes < _MEMORY_BYTES / (worker.num_workers if worker else 1):
            self._held[place] = loaded
            self._held_bytes += loaded.nbytes
        return loaded

    def _stacks(self, volume: Volume) -> list[Stack]:
        """Return a volume's true images and its low-dose twin, if any; or nothing if its k-space is used."""
        if self.use_kspace and isinstance(volume.source, FastMriFile):
            return []
        twin = None if volume.source is volume.images else volume.source
        return [stack for stack in (volume.images, twin) if isinstance(stack, Stack)]

    def _read(self, volume: Volume, position: int) -> Slice | MeasuredSlice:
        if not (stacks := self._stacks(volume)):
            return MeasuredSlice.read(cast(FastMriFile, volume.source), position, self._disk)
        images = torch.stack([physical(self._unpacked.image(stack, position), stack) for stack in stacks])
        needs_body = self.training_length is not None and stacks[0].hounsfield
        return Slice(images, self._unpacked.body(stacks[0], position, images[0]) if needs_body else None)
