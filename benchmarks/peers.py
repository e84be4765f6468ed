"""The same work in other libraries. Each function returns seconds."""

import astra
import numpy as np
import torch

from benchmarks.timing import best_time


def astra_time(beam, image, algorithms=("FP", "BP")):
    """ASTRA's CPU algorithms alone: the projector and the data objects are made beforehand."""
    views, bins = beam.data_shape
    given = beam.arguments()
    if "src_dist" in given:
        kind = "line_fanflat"
        rays = astra.create_proj_geom(
            "fanflat", given["det_spacing"], bins, beam.angles, given["src_dist"], given["det_dist"]
        )
    else:
        kind, rays = "linear", astra.create_proj_geom("parallel", given["det_spacing"], bins, beam.angles)
    grid = astra.create_vol_geom(*beam.image_shape)
    handles = {
        "ProjectorId": astra.create_projector(kind, rays, grid),
        "ProjectionDataId": astra.data2d.create("-sino", rays, np.ones((views, bins), np.float32)),
    }
    jobs = []
    for name in algorithms:
        volume = {
            "VolumeDataId" if name == "FP" else "ReconstructionDataId": astra.data2d.create(
                "-vol", grid, image.numpy()
            )
        }
        jobs.append(astra.algorithm.create({"type": name} | handles | volume))
    return best_time(lambda: [astra.algorithm.run(job) for job in jobs], repeats=2)


def deepinv_time(beam, image):
    from deepinv.physics import Tomography

    physics = Tomography(torch.tensor(np.rad2deg(beam.angles)).float(), len(image), normalize=False)
    return best_time(lambda: physics.A_adjoint(physics.A(image[None, None])), repeats=1)


def scikit_image_time(beam, image):
    from skimage.transform import iradon, radon

    def pair():
        sinogram = radon(image.numpy(), np.rad2deg(beam.angles), circle=False)
        iradon(sinogram, np.rad2deg(beam.angles), len(image), filter_name=None, circle=False)

    return best_time(pair, repeats=1)
