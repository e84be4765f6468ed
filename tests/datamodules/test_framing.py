import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon.datamodules import Sampling
from lightning_recon.datamodules.framing import framed
from lightning_recon.errors import InputError
from lightning_recon.physics.random_objects import random_object
from lightning_recon.physics.scan import Frame
from tests.objects import disc

PAIR = disc((128, 128), 50) * torch.tensor([1.0, 2.0])[:, None, None]
FRAME = Frame(np.eye(4), 0.02)


def test_by_default_a_slice_stays_as_it_is():
    images, frame = framed(PAIR, FRAME, Sampling(), np.random.default_rng(0))
    assert torch.equal(images, PAIR)
    assert np.array_equal(frame.affine, FRAME.affine)


@pytest.mark.parametrize("size", [64, 192])
def test_a_rescaled_slice_keeps_its_area_in_millimetres(size):
    images, frame = framed(PAIR, FRAME, Sampling(size=size), np.random.default_rng(0))
    assert images.shape == (2, size, size)
    assert float(images[0].sum()) * frame.affine[0, 0] ** 2 == pytest.approx(np.pi * 50**2, rel=0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_disc_lies_on_the_object_and_is_the_same_in_both_doses(seed):
    images, _ = framed(PAIR, FRAME, Sampling(crop=32), np.random.default_rng(seed))
    assert images.shape == (2, 32, 32)
    assert images[0].mean() > 0.1
    assert not images[:, [0, -1], [0, -1]].any()
    assert torch.equal(images[1], 2 * images[0])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(32, 90))
def test_a_random_object_can_be_scanned(seed, size):
    image = random_object(size, np.random.default_rng(seed))
    assert image.shape == (size, size)
    assert 0 <= image.min() < image.max() < 100


def test_a_share_of_phantoms_beyond_1_is_refused():
    with pytest.raises(InputError, match="share from 0 to 1"):
        Sampling(phantoms=30)
