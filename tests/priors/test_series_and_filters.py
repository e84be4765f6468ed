"""Space-time patches, the online dictionary and the convolutional one."""

import numpy as np
import pytest
import scipy.signal
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.priors.convolutional import ConvolutionalSparsity
from lightning_recon.priors.dictionary import OnlineDictionary
from lightning_recon.priors.patches import cosines
from lightning_recon.priors.space_time import SpaceTimeSparsity
from tests.objects import error, phantom, small_scan


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 5), st.integers(0, 6))
def test_space_time_patches_average_back_to_their_frames(height, width, length, more):
    frames = torch.randn(length + more, height, width, dtype=torch.complex64)
    assert error(SpaceTimeSparsity(lambda patches, _: patches, length, 1.0)(frames, 1.0), frames) < 1e-5


@pytest.mark.parametrize(("forgetting", "expected"), [(1.0, [1, 0.25]), (1e-6, [1, 0.5])])
def test_an_atom_fits_the_patches_that_are_remembered(forgetting, expected):
    dictionary = OnlineDictionary(torch.tensor([[1.0, 0.0]]), forgetting)
    for patch in ([1.0, 0.0], [1.0, 0.5]):
        dictionary(torch.tensor([[patch]]), 0.1)
    assert error(dictionary.atoms, F.normalize(torch.tensor([expected]))) < 1e-4


def test_the_model_is_a_sum_of_convolutions_and_learning_improves_it():
    first, image = cosines(4, 4)[1:].view(-1, 4, 4), phantom(24)
    model = ConvolutionalSparsity(first, 0.005, 1.0)
    misfits = [error(model(image, 1.0), image) for _ in range(20)]
    assert misfits[-1] < misfits[0]
    assert error(model.filters, first.flatten(1)) > 0.05
    maps = np.zeros((15, 29, 29))
    maps[:, ::2, ::2] = model.codes[0, 0].view(15, 15, 15)
    expected = sum(map(scipy.signal.convolve2d, maps, model.filters.view(-1, 4, 4).numpy()))
    assert error(model._fitted[0, 0], expected) < 1e-4


@pytest.mark.parametrize("kind", ["mri", "parallel"])
def test_the_convolutional_model_beats_the_direct_inverse(kind):
    image = 1e-4 * phantom(40)[:-3]
    scan = small_scan(kind, image)
    result = lr.reconstruct(scan, "dictionary", {"model": "convolutional", "iterations": 20})
    assert error(result.image, image) < 0.7 * error(scan.operator.direct(scan.data), image)
