"""Data completion followed by the direct inverse: the DIPIIR paper's DC and PP baselines."""

from dataclasses import dataclass, replace

from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.dipiir.defaults import DEFAULTS
from lightning_recon.methods.dipiir.missing_data import estimator_for, grid_of
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import COMPLETABLE
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Completion(Method):
    """A cGAN fills in the missing data, and the direct inverse follows.

    Attributes:
        complete: off skips the filling in, which with `postprocess` is the paper's FBP+PP.
        postprocess: apply the image cGAN to the result.
    """

    operators = COMPLETABLE
    roles = ("completion", "image-cgan")
    footprint = Footprint(images=4, data=6, plane_bytes=112)
    complete: bool = True
    postprocess: bool = False

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        return ("completion",) * self.complete + ("image-cgan",) * self.postprocess

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem, completed = Problem.of(scan), None
        if self.complete:
            estimator = estimator_for(problem, grid_of(problem, library))
            estimate = estimator.improve(None, library)
            image, completed = (
                estimator.image(estimate),
                replace(estimator.completed(estimate), frame=scan.frame),
            )
        else:
            image = direct_image(scan)
        if self.postprocess:
            level = problem.brightness * DEFAULTS[problem.modality].postprocess_level[self.complete]
            image = library.network("image-cgan", problem.modality, image.device)(image[None], level)[0]
        return Solution(image, completed=completed)
