"""What programs may rely on. A released line of `stored/surface.txt` never changes or goes.

`python -m tests.test_surface` prints today's lines, for adding new ones.
"""

import argparse
import dataclasses
import inspect
import zlib
from pathlib import Path

import torch

import lightning_recon as lr
from lightning_recon import datamodules, modules
from lightning_recon.cli import build_parser
from lightning_recon.cli.configs import SHIPPED
from lightning_recon.methods.table import METHODS
from lightning_recon.networks.automap import AutomapNet
from lightning_recon.networks.cgan import DataGenerator
from lightning_recon.networks.cyclegan import DoseGenerator
from lightning_recon.networks.field import PRESETS as FIELDS
from lightning_recon.networks.field import CoilField
from lightning_recon.networks.unet import PRESETS as UNETS
from lightning_recon.networks.unet import UNet
from lightning_recon.networks.unrolled import PRESETS as UNROLLED
from lightning_recon.networks.unrolled import UnrolledNet


def python_names():
    for package in (lr, modules, datamodules):
        for name in package.__all__:
            value, full = getattr(package, name), f"{package.__name__}.{name}"
            yield full
            if value in (lr.InputError, lr.PoorFit):
                continue
            for place, one in enumerate(inspect.signature(value).parameters.values()):
                if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
                    position = "keyword" if one.kind is one.KEYWORD_ONLY else place
                    yield f"{full} {position} {one.name}{' required' * (one.default is one.empty)}"
    documented = {
        lr.Operator: "forward adjoint direct normal",
        lr.ParallelBeam: "fbp with_angles",
        lr.FanBeam: "fbp with_angles",
        lr.ConeBeam: "fbp with_angles slab binned",
        lr.Scan: "to slices",
        lr.Reconstruction: "image",
    }
    for kind, names in documented.items():
        yield from (
            f"lightning_recon.{kind.__name__}.{name}" for name in names.split() if hasattr(kind, name)
        )


def commands():
    (choice,) = (one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    for name, parser in choice.choices.items():
        yield f"command {name}"
        for action in parser._actions[1:]:
            yield from (f"command {name} {flag}" for flag in action.option_strings or [action.dest])
    for name, method in METHODS.items():
        yield f"method {name}"
        yield from (f"method {name} {field.name}" for field in dataclasses.fields(method))
    yield from (f"config {path.parent.name}/{path.stem}" for path in sorted(SHIPPED.glob("*/*.yaml")))


def layouts():
    """Users' weights name a preset, so a preset's tensors are part of the format."""
    with torch.device("meta"):
        networks = [UNet(channels, preset) for channels in (1, 2) for preset in UNETS]
        networks += [DataGenerator(d, p) for d in ("sinogram", "kspace") for p in ("compact", "paper")]
        networks += [UnrolledNet(channels, preset) for channels in (1, 2) for preset in UNROLLED]
        networks += [AutomapNet(2, 8, 8, 32, 4), DoseGenerator()]
    for network in (*networks, *map(CoilField, FIELDS)):
        shapes = str(sorted((name, list(tensor.shape)) for name, tensor in network.state_dict().items()))
        yield f"layout {type(network).__name__} {network.config} {zlib.crc32(shapes.encode()):08x}"


def surface():
    return [*python_names(), *commands(), *layouts()]


def test_the_public_surface_is_the_listed_one():
    listed, found = (
        set(Path(__file__).with_name("stored").joinpath("surface.txt").read_text().splitlines()),
        set(surface()),
    )
    assert listed - found == set(), "these are released, and must keep working"
    assert found - listed == set(), "these are new: list them if they are to be kept for good"


if __name__ == "__main__":
    print(*surface(), sep="\n")
