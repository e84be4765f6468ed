"""What the calibration of the uncertainty and its benchmark share: stored reconstructions, and their scores."""

import time
import zlib
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage, stats

from lightning_recon.methods.base import frozen
from lightning_recon.methods.table import make_method
from lightning_recon.methods.uncertainty import replicas
from lightning_recon.methods.uncertainty.method import evidence_on
from lightning_recon.methods.uncertainty.replicas import Evidence
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.library import SHIPPED, Library

LIBRARY, WARM = Library(), set()
FAINTEST_OBJECT = 0.15
"""Over the brightness. What such pixels enclose, as the lungs, belongs to the object too."""
SMOOTHING = 2


@dataclass(frozen=True)
class Case:
    """One reconstruction. `truth` is over the result's brightness, and the times are CPU seconds."""

    evidence: Evidence
    truth: torch.Tensor
    seconds: float
    replica_seconds: float

    @property
    def error(self):
        return (self.evidence.image - self.truth).abs()

    @property
    def inside(self):
        solid = ndimage.gaussian_filter(self.truth.numpy(), 1) > FAINTEST_OBJECT * brightness(self.truth)
        planes = solid.reshape(-1, *solid.shape[-2:])
        return torch.from_numpy(
            np.stack([ndimage.binary_fill_holes(one) for one in planes]).reshape(solid.shape)
        )

    def coverage(self, width):
        return float((self.error <= width)[self.inside].float().mean())

    def spearman(self, width):
        """Return how well `width` ranks the squared error inside the object, when both are smoothed."""
        smooth = (ndimage.gaussian_filter(one.numpy(), SMOOTHING) for one in (width, self.error.square()))
        inside = self.inside.numpy()
        return float(stats.spearmanr(*(one[inside] for one in smooth)).statistic)

    @property
    def edges(self):
        """The baseline: the size of the result's gradient."""
        return torch.stack(torch.gradient(self.evidence.image)).norm(dim=0)


def stored_case(folder, name, method_name, scan, truth):
    """Return the case from `folder`, where it is made anew if the scan, the weights or the replicas have changed."""
    method, modality = make_method(method_name), "mri" if scan.data.is_complex() else "ct"
    roles = method.network_roles(scan.operator)
    sources = [(SHIPPED / f"{role}-{modality}.safetensors").read_bytes() for role in roles]
    sources += [truth.numpy().tobytes(), f"{scan.origin} {replicas.MOVES}".encode()]
    path = folder / f"{name}-{method_name}-{zlib.crc32(b''.join(sources)):08x}.pt"
    if not path.exists():
        if (method_name, modality) not in WARM:  # Loading and compiling are no part of the cost.
            WARM.add((method_name, modality))
            small = F.interpolate(truth.abs()[None, None], (48, 48), mode="area")[0, 0]
            protocol = MriProtocol(3) if modality == "mri" else CtProtocol(20)
            method.solve_slice(protocol.measure(small, Frame(), 0), LIBRARY)
        started = time.process_time()
        solution = method.solve_slice(scan, LIBRARY)
        solved = time.process_time()
        with frozen(scan.data.device):
            evidence = evidence_on(solution, method, scan, LIBRARY)
        seconds = solved - started, time.process_time() - solved
        folder.mkdir(parents=True, exist_ok=True)
        truth = (truth.abs() if truth.is_complex() else truth) / evidence.brightness
        torch.save((vars(evidence), truth, *seconds), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    evidence, *others = torch.load(path)
    return Case(Evidence(**evidence), *others)
