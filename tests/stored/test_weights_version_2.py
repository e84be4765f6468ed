"""Weights of a user's own network, as version 2 of the format first stored them, open whole."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_recon.pretrained.library import Library
from tests.objects import error
from tests.stored.make_own_weights import NETWORK, ROLES, run_network

STORED = Path(__file__).with_name("weights-version-2")


@pytest.mark.parametrize("role", ROLES)
def test_weights_compute_what_they_did(role):
    network = Library(STORED / f"{role}.safetensors", NETWORK).network(role, "ct", torch.device("cpu"))
    assert error(run_network(network, role), np.load(STORED / "expected.npz")[role]) < 1e-4
