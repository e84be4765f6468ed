"""RTK's cone-beam filters on the CPU, set up for one of our untilted `ConeBeam`s.

RTK turns about its y axis, with the source on +z at angle 0. So its (x, y, z) are our column, slice and row.
"""

import math
import time

import itk
import numpy as np
import torch
from itk import RTK

IMAGE = itk.Image[itk.F, 3]


def _image(array, spacing, origin):
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin(origin)
    return image


def _volume(cone, volume):
    given, (_, height, width) = cone.arguments(), cone.image_shape
    middle = np.array([(width - 1) / 2, given["center_slice"], (height - 1) / 2])
    return _image(volume.transpose(0, 1), [given["voxel_size"]] * 3, list(-middle * given["voxel_size"]))


def _projections(cone, projections):
    given = cone.arguments()
    side = given["det_spacing"]
    return _image(projections, [side, side, 1], [-given["center"] * side, -given["center_row"] * side, 0])


def _run(step, cone, start, source):
    """Return the filter's output and the seconds that it took, without converting arrays."""
    given, geometry = cone.arguments(), RTK.ThreeDCircularProjectionGeometry.New()
    for angle in cone.angles:
        geometry.AddProjection(given["src_dist"], given["src_dist"] + given["det_dist"], math.degrees(angle))
    step.SetInput(0, start)
    step.SetInput(1, source)
    step.SetGeometry(geometry)
    started = time.perf_counter()
    step.Update()
    seconds = time.perf_counter() - started
    return torch.from_numpy(itk.array_from_image(step.GetOutput())), seconds


def _to_volume(step, cone, projections):
    start = _volume(cone, torch.zeros(cone.image_shape))
    volume, seconds = _run(step, cone, start, _projections(cone, projections))
    return volume.transpose(0, 1), seconds


def use_threads(count):
    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(count)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(count)


def fdk(cone, projections):
    return _to_volume(RTK.FDKConeBeamReconstructionFilter[IMAGE].New(), cone, projections)


def adjoint(cone, projections):
    return _to_volume(RTK.JosephBackProjectionImageFilter[IMAGE, IMAGE].New(), cone, projections)


def forward(cone, volume):
    step = RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE].New()
    return _run(step, cone, _projections(cone, torch.zeros(cone.data_shape)), _volume(cone, volume))
