"""Draw the README's picture from two scanners' files: python -m benchmarks.readme_picture DATA"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

import lightning_recon as lr

PICTURE = Path(__file__).parents[1] / "docs/scanner-files.png"


def panels(data):
    """Yield each panel's caption and values."""
    tooth, twix = data / "ct/measured/tooth.h5", data / "mri/raw/gre.dat"
    with h5py.File(tooth) as file:
        yield "tooth.h5: a beamline's counts", file["exchange/data"][:, 0]
    image = lr.reconstruct(lr.load(tooth, slices="0:1")).image.squeeze().numpy()
    yield "Its image, the middle", image[165:525, 160:520]
    scan = lr.load(twix)
    kspace = scan.data.abs().reshape(-1, *scan.data.shape[-2:])[0].numpy()
    yield "gre.dat: Siemens k-space", np.log(kspace + np.median(kspace))
    yield "Its image", lr.reconstruct(scan).image.abs().squeeze().numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    figure = Figure((12, 3.35), layout="constrained")
    for axes, (caption, values) in zip(figure.subplots(1, 4), panels(parser.parse_args().data), strict=True):
        axes.imshow(values, cmap="gray", aspect="auto", vmax=np.quantile(values, 0.9995))
        axes.set(title=caption, box_aspect=1)
        axes.set_axis_off()
    figure.savefig(PICTURE, dpi=90)
