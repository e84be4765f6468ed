"""The CoIL paper's tables I to III: sparse-view CT at three view counts and three noise levels."""

import copy
import re
import time
from collections.abc import Iterator
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.evaluation.interpolation import interpolate_views
from lightning_recon.evaluation.suite import Results, Suite, Trial, markdown, timed
from lightning_recon.methods.coil.field_fit import beam_of, fit_field
from lightning_recon.methods.coil.methods import Coil
from lightning_recon.methods.dipiir.missing_data import GeneratedViews, estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.metrics import snr
from lightning_recon.networks.encodings import ENCODINGS
from lightning_recon.networks.field import CoilField
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.simulation import CtProtocol
from lightning_recon.pretrained.library import Library

_DENSE = np.arange(360) * np.pi / 360
_ENCODINGS = tuple(f"encoding-{name}" for name in ENCODINGS[::-1])
_SINOGRAMS = ("linear", "bicubic", "convnet", "field")
_IMAGES = ("fbp", "tv", "red", "unet", "coil-fbp", "coil-tv", "coil-red", "coil-unet", "auto")
_TABLES = {
    "Table I: SNR in dB of the 360-view sinogram by encoding, from the network alone": _ENCODINGS,
    "Table II: SNR in dB of the 360-view sinogram": _SINOGRAMS,
    "Table III: SNR in dB of the image, without and with CoIL": _IMAGES,
}


class CoilSuite(Suite):
    cells = tuple(f"{views}x{noise}" for views in (60, 90, 120) for noise in (30, 40, 50))
    methods = _ENCODINGS + _SINOGRAMS + _IMAGES

    def protocol(self, cell: str) -> CtProtocol:
        if not (match := re.fullmatch(r"(\d+)x(\d+)", cell)):
            raise InputError(f"the cell {cell!r} is not VIEWSxSNR; give one such as 60x40")
        return CtProtocol(int(match[1]), snr=int(match[2]))

    def trials(self, scan: Scan, truth: Tensor, methods: list[str], library: Library) -> Iterator[Trial]:
        problem = Problem.of(scan)
        beam = beam_of(problem)

        @cache
        def network(encoding: str) -> tuple[CoilField, float]:
            """Return the fast network's fit, without the series, and its seconds."""
            started = time.perf_counter()
            return fit_field(problem, "fast", encoding, False, None)[0], time.perf_counter() - started

        @cache
        def field() -> tuple[CoilField, float]:
            """Return the default field and its seconds. All CoIL methods share it, and each is charged its time."""
            alone, seconds = network("orbit")
            started, fitted = time.perf_counter(), copy.deepcopy(alone)
            fitted.absorb_residual(problem.term.data, beam.angles, problem.noise)
            return fitted, seconds + time.perf_counter() - started

        def image_by(name: str) -> tuple[np.ndarray, float]:
            method = make_method(name)
            if not isinstance(method, Coil):
                return timed(lambda: run(method, scan, library, check=False).estimate)
            fitted, fitting = field()
            image, seconds = timed(lambda: method.with_field(scan, problem, fitted, library).image)
            return image, seconds + fitting

        def sinogram_by(name: str) -> tuple[np.ndarray, float]:
            if name in ("linear", "bicubic"):
                return timed(
                    lambda: torch.from_numpy(interpolate_views(scan.data.numpy(), beam.angles, _DENSE, name))
                )
            if name == "convnet":
                return timed(
                    lambda: cast(GeneratedViews, estimator_for(problem)).completion_at(dense, library)
                )
            fitted, seconds = field() if name == "field" else network(name.removeprefix("encoding-"))
            return fitted.query(_DENSE).numpy(), seconds

        dense = beam.with_angles(_DENSE)
        for name in methods:
            if name in _IMAGES:
                image, seconds = image_by(name)
                yield Trial(name, {"snr": snr(image, truth.numpy()), "seconds": seconds}, image)
            else:
                sinogram, seconds = sinogram_by(name)
                yield Trial(name, {"snr": snr(sinogram, dense(truth).numpy()), "seconds": seconds})

    def tables(self, results: Results) -> str:
        cells = list(dict.fromkeys(cell for cell, _ in results))

        def table(title: str, methods: tuple[str, ...], score: str) -> str:
            present = [name for name in methods if (cells[0], name) in results]
            rows = [
                cell.split("x")
                + [f"{np.mean([one[score] for one in results[cell, name]]):.2f}" for name in present]
                for cell in cells
            ]
            return markdown(title, ["Views", "Input SNR", *present], rows) if present else ""

        scores = "".join(table(title, methods, "snr") for title, methods in _TABLES.items())
        return scores + table("Seconds a slice", ("field", *_IMAGES), "seconds")
