"""The parts of the CT cascade that depend on the scan's geometry, and its network's growth."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.methods.learned.ct_unrolling import coarse_problem, shrunk
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.cascade import CONDITIONS, CT_RECIPE, PLANES, CascadeNet
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol
from lightning_recon.pretrained.weights import Weights
from tests.objects import disc, error, half_turn


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(200, 400), st.integers(200, 400), st.floats(-9, 9), st.booleans())
def test_a_wedges_coarse_copy_is_the_scan_of_the_shrunk_object(height, width, offset, is_fan):
    angles, bins = half_turn(30)[:16], max(height, width) + 1
    center = (bins - 1) / 2 + offset
    if is_fan:
        beam = lr.FanBeam((height, width), angles, bins, 900, 300, center=center)
    else:
        beam = lr.ParallelBeam((height, width), angles, bins, center=center)
    image = disc((height, width), 60, x=10, y=-5) + disc((height, width), 20, x=-20, y=15)
    coarse = coarse_problem(Problem.of(lr.Scan(beam(image), beam), noise=1.0))
    assert max(coarse.start.shape) < 170
    assert error(coarse.operator(shrunk(image)), coarse.term.data) < 0.025


def test_only_a_large_wedge_has_a_coarse_copy():
    for side, protocol in ((256, CtProtocol(20)), (128, CtProtocol(20, arc=90))):
        assert coarse_problem(Problem.of(protocol.measure(disc((side, side), 40), Frame(), 0))) is None


@pytest.mark.parametrize(("views", "arc", "is_dense"), [(60, 180, True), (20, 180, False), (60, 120, False)])
def test_dense_scans_have_many_views_all_around(views, arc, is_dense):
    assert lr.ParallelBeam(100, np.deg2rad(np.arange(views) * arc / views)).is_dense() == is_dense


def test_a_network_grown_from_the_first_recipe_computes_the_same():
    weights = Weights.read(Path(__file__).parents[1] / "stored/ct-cascade-recipe-1/weights.safetensors")
    config = weights.header["config"]
    old, new = (CascadeNet(1, config["widths"], config["stages"], recipe) for recipe in (1, CT_RECIPE))
    old.load_state_dict(weights.tensors)
    new.load_state_dict(new.grown_from(weights.tensors))
    seeded = torch.Generator().manual_seed(0)
    features = torch.randn(1, PLANES + 1, 32, 48, generator=seeded)
    conditions = torch.randn(1, CONDITIONS + 2, generator=seeded)
    memory = new.recall(features, conditions, [])[1]
    expected = old(features[:, :PLANES], conditions[:, :CONDITIONS])
    assert error(new.recall(features, conditions, memory)[0].detach(), expected.detach()) < 0.02
