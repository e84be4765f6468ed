"""Writes a cone-beam scan file with every optional part: python -m tests.stored.make_cone_scan NEW_FILE"""

import sys

import numpy as np

import lightning_recon as lr
from lightning_recon.physics.scan import Frame
from tests.cone_scans import Rig

RIG = Rig(rows=16, bins=20, source=30, detector=30, offset=0.75, tilt=2, lift=1)
DEGREES = np.arange(24) * 15.0

if __name__ == "__main__":
    beam = lr.ConeBeam(
        (20, 24, 24),
        np.deg2rad(DEGREES),
        (16, 20),
        30,
        30,
        1.0,
        0.5,
        center=10.25 + np.tan(np.deg2rad(2)),
        center_row=8.5,
        center_slice=10.5,
        tilt=np.deg2rad(2),
    )
    data = RIG.line_integrals(DEGREES)
    frame = Frame(np.diag([-0.5, -0.5, 0.5, 1]), crop=(20, 20), slices=(2, 18, 1))
    lr.save(lr.Scan(data, beam, weights=np.exp(-data), frame=frame), sys.argv[1])
