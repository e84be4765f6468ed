"""The values that every method takes and returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.checks import require_shapes
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.intensity import AIR_HU, to_hounsfield
from lightning_recon.physics.linear_algebra import single_precision
from lightning_recon.physics.operator import Operator, require_trailing_shape

_MOST_LEADING_AXES = 8


def center_crop(image: Tensor, shape: tuple[int, int]) -> Tensor:
    top, left = (image.shape[-2] - shape[0]) // 2, (image.shape[-1] - shape[1]) // 2
    return image[..., top : top + shape[0], left : left + shape[1]]


def modality_of(operator: Operator) -> str:
    return operator.modality if operator.modality in ("ct", "mri") else "image"


@dataclass(frozen=True, eq=False)
class Frame:
    """How the operator's image becomes the one that a viewer shows.

    Attributes:
        affine: 4x4 map from (column, row, slice) of the shown image to RAS millimetres.
        water: attenuation of water in the operator's units. With it, images are shown in HU.
        crop: (H, W) of the centre that is shown.
        bart_dimensions: the dimension that each axis of the images, leading ones included, takes in a .cfl file.
        slices: (start, stop, step) of the slices that are shown, for an operator of whole volumes.
    """

    affine: np.ndarray | None = None
    water: float | None = None
    crop: tuple[int, int] | None = None
    bart_dimensions: tuple[int, ...] | None = None
    slices: tuple[int, int, int] | None = None

    def of_slices(self, numbers: range) -> "Frame":
        """Return the frame of a volume that holds only these of the slices, each in its old place."""
        if self.affine is None:
            return self
        renumbering = np.eye(4)
        renumbering[2, 2:] = numbers.step, numbers.start
        return replace(self, affine=self.affine @ renumbering)

    def show(self, image: Tensor) -> Tensor:
        image = self._shown_part(image)
        return image if self.water is None else to_hounsfield(image, self.water)

    def show_difference(self, difference: Tensor) -> Tensor:
        """As `show`, for a difference between two images, to which the offset of HU does not apply."""
        difference = self._shown_part(difference)
        return difference if self.water is None else difference * (-AIR_HU / self.water)

    def _shown_part(self, image: Tensor) -> Tensor:
        if self.slices is not None:
            image = image[..., slice(*self.slices), :, :]
        return image if self.crop is None else center_crop(image, self.crop)


@dataclass(frozen=True, eq=False)
class Scan:
    """Measurements and the operator that made them.

    Attributes:
        data: `(..., *operator.data_shape)`, a tensor or an array. Leading axes are slices, each of
            which has its own image: a 2-D one, or a volume if the operator's is.
        noise: standard deviation of a sample of weight 1. Estimated per slice when `None`.
        weights: each sample's inverse variance, up to a factor, in the shape of `data`.
        origin: where the scan came from, as plain JSON values. No method reads it.
        coils: the axis before k-space holds coils, whose sensitivities are not known.
        masks: `(..., H, W)`, for MRI whose slices are sampled differently. They replace the operator's mask.
        time_axis: which leading axis is time, for a method that joins frames.
        calibration: for `coils`, a separate scan of k-space's centre to estimate their sensitivities from. It
            has the shape of `data`, and is zero where it was not sampled.
        coil_noise: for `coils`, the `(coils, coils)` covariance of their noise. Estimated when `None`.
        trajectories: `(..., shots, samples, 2)`, for non-Cartesian MRI whose slices or frames are sampled
            differently. They replace the operator's trajectory.
        attenuation_maps: `(..., H, W)`, for PET or SPECT whose slices attenuate differently. They replace the
            operator's map.
    """

    data: Tensor
    operator: Operator
    noise: float | None = None
    weights: Tensor | None = None
    frame: Frame = Frame()
    origin: dict[str, Any] = field(default_factory=dict)
    coils: bool = False
    masks: Tensor | None = None
    time_axis: int = 0
    calibration: Tensor | None = None
    coil_noise: Tensor | None = None
    trajectories: np.ndarray | None = None
    attenuation_maps: np.ndarray | None = None

    def __post_init__(self) -> None:
        require_shapes(self.operator)
        data = single_precision(torch.as_tensor(self.data))
        if data.is_complex() and self.operator.complex_valued is False:
            raise InputError(f"{type(self.operator).__name__} takes real data; these are complex")
        if self.operator.complex_valued:
            data = data.to(torch.complex64)
        object.__setattr__(self, "data", data)
        require_trailing_shape("data", data, self.operator.data_shape)
        if self.coils and (
            data.ndim < 3 or self.operator.modality != "mri" or len(self.operator.data_shape) != 2
        ):
            raise InputError(
                "coils=True is for k-space (..., coils, H, W) or (..., coils, shots, samples), and an "
                "operator without maps; check both"
            )
        if data.numel() == 0:
            raise InputError("the scan has no slices; give at least one")
        if bad := int((~data.isfinite()).sum()):
            raise InputError(f"the data hold NaN or infinity in {bad} samples; repair or remove them")
        require_positive("noise", self.noise)
        if self.weights is not None:
            weights = torch.as_tensor(self.weights, dtype=torch.float32, device=data.device)
            if weights.shape != data.shape or not bool(((weights >= 0) & weights.isfinite()).all()):
                raise InputError("weights must be finite, not negative, and have the shape of the data")
            object.__setattr__(self, "weights", weights)
        sampled = self.operator.kspace_mask()
        if self.masks is not None:
            masks, shape = torch.as_tensor(self.masks) != 0, (*self.leading_shape, *self.operator.image_shape)
            if sampled is None or masks.shape != shape:
                raise InputError(f"masks are for MRI, one for each slice; give the shape {shape}, or none")
            object.__setattr__(self, "masks", masks)
            sampled = masks[..., None, :, :] if data.ndim > masks.ndim else masks
        if sampled is not None:  # What is not sampled is not a measurement.
            object.__setattr__(self, "data", data * sampled.to(data.device))
        self._check_trajectories()
        self._check_attenuation_maps()
        for name, wanted in (("calibration", data.shape), ("coil_noise", data.shape[-3:-2] * 2)):
            if getattr(self, name) is not None:
                value = torch.as_tensor(getattr(self, name)).to(data)
                if not self.coils or value.shape != wanted or not bool(value.isfinite().all()):
                    raise InputError(f"{name} is for coils=True; give finite values of shape {tuple(wanted)}")
                object.__setattr__(self, name, value)
        if self.time_axis not in (0, *range(len(self.leading_shape) or _MOST_LEADING_AXES)):
            raise InputError(f"time_axis is {self.time_axis}; give the number of a leading axis")

    def _check_trajectories(self) -> None:
        trajectory = self.operator.kspace_trajectory()
        if trajectory is not None and self.calibration is not None:
            raise InputError("calibration is for Cartesian k-space; leave it out, or give the operator maps")
        if self.trajectories is not None:
            object.__setattr__(self, "trajectories", own := np.asarray(self.trajectories))
            if trajectory is None or own.shape != (*self.leading_shape, *trajectory.shape):
                raise InputError(
                    "trajectories are for a NonCartesianFourier; give one like its own for each slice"
                )

    def _check_attenuation_maps(self) -> None:
        if (maps := self.attenuation_maps) is None:
            return
        maps = maps.numpy(force=True) if isinstance(maps, Tensor) else np.asarray(maps)
        shape = (*self.leading_shape, *self.operator.image_shape)
        if self.operator.emission_attenuation() is None or maps.shape != shape:
            raise InputError(
                f"attenuation_maps are for Pet or Spect, one for each slice; give the shape {shape}"
            )
        object.__setattr__(self, "attenuation_maps", maps)

    @property
    def modality(self) -> str:
        """ct, mri, or image for anything else. It picks a method's row of fitted constants."""
        return modality_of(self.operator)

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: -len(self.operator.data_shape) - self.coils])

    def slices(self) -> list["Scan"]:
        """One scan for each slice, without leading axes."""
        return [self._slice(at) for at in np.ndindex(self.leading_shape)]

    def _slice(self, at: tuple[int, ...]) -> "Scan":
        operator, weights = self.operator, None if self.weights is None else self.weights[at]
        if self.masks is not None:
            operator = operator.with_mask(self.masks[at])
        if self.trajectories is not None:
            operator = operator.with_trajectory(self.trajectories[at])
        if self.attenuation_maps is not None:
            operator = operator.with_attenuation(self.attenuation_maps[at])
        calibration = None if self.calibration is None else self.calibration[at]
        return replace(
            self,
            data=self.data[at],
            operator=operator,
            weights=weights,
            masks=None,
            calibration=calibration,
            trajectories=None,
            attenuation_maps=None,
        )

    def to(self, device: torch.device | str) -> "Scan":
        return replace(self, data=self.data.to(device))


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What a method made of a scan.

    Attributes:
        estimate: the solution on the operator's grid and in its units, so `operator(estimate)` fits the data.
        settings: the method's settings, with a list of one value a slice for each estimated one.
        history: for each slice, the solver's series by name.
        completed: the method's estimate of a full set of measurements, if it makes one.
        notes: what preparation found or changed in the measurements, as sentences.
        fit: the verdict on how well the image and the measurements agree.
        uncertainty: if it was asked for, the half-width of a 90% interval for each pixel of `image`, in its units.
            For MRI the interval is for the magnitude.
        modality: ct, mri, or image for any other operator. It labels DICOM files.
    """

    estimate: Tensor
    method: str
    settings: dict[str, Any]
    history: list[dict[str, list[float]]]
    frame: Frame = Frame()
    completed: Scan | None = None
    notes: list[str] = field(default_factory=list)
    fit: Fit | None = None
    uncertainty: Tensor | None = None
    modality: str | None = None

    @property
    def image(self) -> Tensor:
        """The estimate, cropped and in HU where the scan says so. Complex for MRI."""
        return self.frame.show(self.estimate)
