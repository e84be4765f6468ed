"""Dictionaries and sparsifying transforms."""

import numpy as np
import pytest
import scipy.fft
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from lightning_recon.priors.dictionary import Dictionary
from lightning_recon.priors.patches import average, cosines, extract
from lightning_recon.priors.transforms import (
    Union,
    best_transform,
    cluster,
    conditioning,
    sparsification_cost,
)
from tests.objects import error, phantom


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def sparse_codes(count, length, nonzeros):
    chosen = torch.rand(count, length).argsort(dim=1) < nonzeros
    return chosen * torch.randn(count, length).sign() * (1 + torch.rand(count, length))


def worst_match(found, planted):
    return float((F.normalize(found, dim=1) @ planted.T).abs().amax(dim=0).min())


@given(st.integers(1, 12), st.integers(1, 12), st.integers(2, 6), st.integers(1, 2), st.booleans())
def test_patches_average_back_to_their_image(height, width, side, stride, is_complex):
    image = torch.randn(height, width, dtype=torch.complex64 if is_complex else torch.float32)
    assert error(average(extract(image, side, stride), image.shape, side, stride), image) < 1e-5


def test_cosines_are_the_dct():
    expected = scipy.fft.dct(np.eye(5), norm="ortho", axis=0)
    assert error(cosines(5, 5), np.kron(expected, expected)) < 1e-5


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_learning_lowers_its_objective(phase):
    patches = extract(phantom(40) * phase, 4)
    dictionary, union, costs = Dictionary(cosines(4, 6)), Union.untrained(3, 4, None, "cpu"), []
    soup = []
    for _ in range(10):
        misfit = (dictionary(patches, 0.1) - patches).square().sum()
        soup.append(float(misfit + 0.1**2 * dictionary.codes.any(dim=0).sum()))
        union(patches, 0.1)
        costs.append(
            float(
                sparsification_cost(
                    torch.einsum("nij,cnj->cni", union.matrices[union.labels], patches), 0.1
                ).sum()
            )
        )
    for objective in (soup, costs):
        assert (np.diff(objective) < 1e-4 * objective[0]).all()
        assert objective[-1] < 0.97 * objective[0]


def test_an_orthonormal_dictionary_thresholds_its_coefficients():
    atoms, patches = cosines(6, 6), (sparse_codes(50, 36, 3) + 0.05 * torch.randn(50, 36))[None]
    dictionary = Dictionary(atoms)
    dictionary(patches @ atoms, 0.5)
    assert error(dictionary.codes, patches * (patches.abs() > 0.5)) < 1e-5


def test_a_planted_dictionary_is_recovered():
    planted = F.normalize(torch.randn(24, 16), dim=1)
    patches = (sparse_codes(3000, 24, 2) @ planted)[None]
    dictionary = Dictionary(F.normalize(planted + 0.15 * torch.randn(24, 16), dim=1))
    assert worst_match(dictionary.atoms, planted) < 0.85
    for _ in range(30):
        modelled = dictionary(patches, 0.5)
    assert worst_match(dictionary.atoms, planted) > 0.999
    assert error(modelled, patches) < 0.1


def test_a_planted_union_is_recovered():
    planted = torch.linalg.qr(torch.randn(2, 16, 16))[0]
    patches = torch.cat([sparse_codes(1500, 16, 2) @ matrix for matrix in planted])[None]
    left, _, right = torch.linalg.svd(planted + 0.12 * torch.randn(2, 16, 16))
    union = Union(left @ right, learns=True)
    assert max(map(worst_match, union.matrices, planted)) < 0.95
    union._calls = 4  # Past the clustering by direction, which means nothing here.
    for _ in range(32):
        modelled = union(patches, 0.5)
    assert error(modelled, patches) < 1e-3
    assert min(map(worst_match, union.matrices, planted)) > 0.999
    assert cluster(patches, union.matrices, 0.5).tolist() == [0] * 1500 + [1] * 1500


def test_the_closed_form_transform_is_stationary():
    patches, codes = torch.randn(200, 9).double(), sparse_codes(200, 9, 2).double()
    matrix = best_transform(patches, codes, 30.0).requires_grad_()
    ((patches @ matrix.T - codes).square().sum() + 30 * conditioning(matrix[None])[0]).backward()
    assert float(matrix.grad.abs().max()) < 1e-8
