"""Reading a result file's completed data."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from tests.objects import error, phantom

IMAGES = torch.stack([phantom(48, seed) for seed in range(2)])


@pytest.mark.parametrize(
    ("protocol", "direct"),
    [(CtProtocol(90, 90), "fbp"), (MriProtocol(3, center_fraction=0.25, coils=3), "zero-filled")],
)
def test_python_and_the_commands_read_what_the_method_made(cli, protocol, direct):
    result = lr.reconstruct(protocol.measure(IMAGES, Frame(), 0), "completion")
    lr.save(result, "result.h5")
    cli("convert", "result.h5", "--key=completed", "-o", "scan.h5")
    for scan in (lr.load("result.h5", key="completed"), lr.load("scan.h5")):
        assert torch.equal(scan.data, result.completed.data)
        assert scan.operator.describe() == result.completed.operator.describe()
    assert torch.equal(lr.load("result.h5", key="completed", slices="1:2").data, result.completed.data[1:])
    cli("reconstruct", "result.h5", "--key=completed", f"--method={direct}", "-o", "image.npy")
    assert error(np.abs(np.load("image.npy")), result.image.abs()) < 0.05


@pytest.mark.parametrize(
    ("method", "words", "message"),
    [
        ("zero-filled", "convert -o out.h5", "holds no completed data"),
        ("completion", "convert -o out.npy", "end the name in .h5"),
        ("completion", "convert -o out.h5 --untilt", "are for images"),
        ("completion", "reconstruct -o out.npy --size=32", "describes the geometry"),
    ],
)
def test_refusals(cli, capsys, method, words, message):
    lr.save(lr.reconstruct(MriProtocol(3).measure(IMAGES[0], Frame(), 0), method), "result.h5")
    assert main([*words.split(), "--key=completed", "result.h5"]) == 2
    assert message in capsys.readouterr().err
