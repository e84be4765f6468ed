"""A cone beam's linear maps on one volume: a back end, and the steps on the detector around it."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from lightning_recon.physics.ct.cone.fdk import FdkFilter
from lightning_recon.physics.ct.cone.reference import TorchCone
from lightning_recon.physics.ct.cone.selection import make_cone_backend
from lightning_recon.physics.ct.cone.tilt import TiltedDetector
from lightning_recon.physics.heap import large_zeros


class ConeProjector:
    """Volumes are `(D, H, W)` and projections `(views, rows, bins)`. Nothing here records gradients."""

    def __init__(self, detector: TiltedDetector, backend: str) -> None:
        self._detector, self._backend = detector, backend

    def project(self, volume: Tensor) -> Tensor:
        lengths = self._lengths.to(volume)
        backend = self._make_backend(volume, joseph=True)
        return self._collect(backend, volume, lambda _, part: self._detector.from_covering(part * lengths))

    def backproject(self, projections: Tensor) -> Tensor:
        lengths = self._lengths.to(projections)
        volume = large_zeros(projections, self._detector.upright.volume_shape)
        backend = self._make_backend(volume, joseph=True)
        backend.backproject(lambda views: self._detector.to_covering(projections[views]) * lengths, volume)
        return volume

    def fdk(self, projections: Tensor, name: str, cutoff: float) -> Tensor:
        return self.fdk_by_views(projections.__getitem__, projections, name, cutoff)

    def fdk_by_views(self, read: Callable[[slice], Tensor], like: Tensor, name: str, cutoff: float) -> Tensor:
        volume = large_zeros(like, self._detector.upright.volume_shape)
        backend = self._make_backend(volume, joseph=False)
        backend.backproject(lambda views: self._filter(read(views), views, name, cutoff), volume)
        return volume

    def fdk_transpose(self, volume: Tensor, name: str, cutoff: float) -> Tensor:
        def unfilter(views: slice, part: Tensor) -> Tensor:
            zeros = part.new_zeros(len(part), *self._detector.upright.data_shape[1:])
            step = partial(self._filter, views=views, name=name, cutoff=cutoff)
            return torch.autograd.functional.vjp(step, zeros, part)[1]

        return self._collect(self._make_backend(volume, joseph=False), volume, unfilter)

    def _collect(
        self, backend: TorchCone, volume: Tensor, finish: Callable[[slice, Tensor], Tensor]
    ) -> Tensor:
        projections = large_zeros(volume, self._detector.upright.data_shape)
        for views, part in backend.project(volume):
            projections[views] = finish(views, part)
        return projections

    def _make_backend(self, like: Tensor, joseph: bool) -> TorchCone:
        geometry = self._detector.covering if joseph else self._filter.geometry
        return make_cone_backend(self._backend, geometry, joseph, like.device, like.dtype)

    @cached_property
    def _filter(self) -> FdkFilter:
        return FdkFilter(self._detector)

    @cached_property
    def _lengths(self) -> Tensor:
        covering = self._detector.covering
        return torch.from_numpy(covering.ray_lengths() * covering.fan.pixel_size)
