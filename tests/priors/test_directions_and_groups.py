"""Directional wavelets, rotated and layered transforms, and groups of similar patches."""

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.priors.block_matching import GroupSparsity, match_blocks
from lightning_recon.priors.directional import LearnedReordered, Reordered, line_orders, rotation_orders
from lightning_recon.priors.group_models import HaarGroups, LowRankAndSparse, truncate_rank
from lightning_recon.priors.patches import extract, haar
from lightning_recon.priors.transforms import Residual, Union, hard_threshold, soft_threshold
from tests import own_operators as own
from tests.objects import error, phantom, small_scan
from tests.priors.test_patch_models import sparse_codes, worst_match


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def wavelet_shrink(array, axis, threshold, mode):
    """PyWavelets' full Haar transform along each of `axis` in turn, thresholded and inverted."""
    bands, sizes = array, {}
    for one in axis:
        parts = pywt.wavedec(bands, "haar", axis=one)
        bands, sizes[one] = np.concatenate(parts, one), np.cumsum([part.shape[one] for part in parts])[:-1]
    bands = pywt.threshold(bands, threshold, mode)
    for one in axis:
        bands = pywt.waverec(np.split(bands, sizes[one], one), "haar", axis=one)
    return bands


@pytest.mark.parametrize("length", [1, 2, 9, 36])
def test_haar_wavelets_of_any_length_are_orthonormal(length):
    assert error(haar(length) @ haar(length).T, torch.eye(length)) < 1e-6


def test_quarter_turns_and_flips_are_exact():
    square = np.arange(25).reshape(5, 5)
    turned = [np.rot90(square, k) for k in range(4)]
    expected = [one.ravel().tolist() for one in (*turned, *map(np.fliplr, turned))]
    assert rotation_orders(5, 4).tolist() == expected


@settings(max_examples=15)
@given(st.integers(2, 12), st.integers(1, 40))
def test_every_order_is_a_permutation(side, count):
    for orders in (line_orders(side, count), rotation_orders(side, count)):
        assert (orders.sort().values == torch.arange(side**2)).all()


@pytest.mark.parametrize("direction", [1, 3, 6])
def test_an_edge_is_read_along_its_direction(direction):
    rows, columns = torch.meshgrid(*[torch.arange(8) - 3.5] * 2, indexing="ij")
    angle = direction * np.pi / 8
    edge = (rows * np.cos(angle) - columns * np.sin(angle) > 1e-4).float().view(1, 1, 64)
    directional, plain = (Reordered(haar(64), line_orders(8, count)) for count in (8, 1))
    assert error(directional(edge, 0.4), edge) < 0.5 * error(plain(edge, 0.4), edge)
    assert directional.labels.tolist() == [direction]


def test_a_parent_transform_is_recovered_from_rotated_and_flipped_patches():
    planted, orders = torch.linalg.qr(torch.randn(16, 16))[0], rotation_orders(4, 8)
    labels = torch.randint(len(orders), (1500,))
    patches = (sparse_codes(1500, 16, 2) @ planted).gather(1, orders.argsort()[labels])[None]
    left, _, right = torch.linalg.svd(planted + 0.1 * torch.randn(16, 16))
    model = LearnedReordered(left @ right, orders)
    assert worst_match(model.matrix, planted) < 0.96
    for _ in range(22):
        modelled = model(patches, 0.5)
    assert worst_match(model.matrix, planted) > 0.999
    assert error(modelled, patches) < 1e-3


def test_layers_are_the_papers_encoder_and_decoder():
    first, second = torch.linalg.qr(torch.randn(2, 9, 9))[0]
    patches = torch.randn(1, 50, 9)
    codes = hard_threshold(patches @ first.T, 1.4)
    deeper = hard_threshold((patches @ first.T - codes) @ second.T, 1.0)
    model = Residual([Union(matrix[None], learns=False) for matrix in (first, second @ first)])
    assert deeper.any()
    assert error(model(patches, 1.0), (codes + deeper @ second) @ first) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_block_matching_is_an_exhaustive_search(dtype):
    image = torch.randn(9, 11, dtype=dtype)
    patches, expected = extract(image, 3), []
    for top, left in np.ndindex(5, 6):
        near = [
            (2 * top + down - 2) % 9 * 11 + (2 * left + right - 2) % 11 for down, right in np.ndindex(5, 5)
        ]
        distances = (patches[:, near] - patches[:, [22 * top + 2 * left]]).square().sum(dim=(0, 2))
        expected.append([near[place] for place in distances.argsort()[:4]])
    assert match_blocks(image, 3, 2, 4, 2).tolist() == expected


@settings(max_examples=15)
@given(st.integers(1, 14), st.integers(1, 14), st.integers(2, 6), st.booleans())
def test_unchanged_groups_average_back_to_their_image(height, width, side, is_flat):
    image = torch.ones(height, width) if is_flat else torch.randn(height, width, dtype=torch.complex64)
    prox = GroupSparsity(lambda groups, _: torch.cat([groups, groups[:, :, :2]], 2), side, 1.0, 3.0, 5)
    assert error(prox(image, 1.0), image) < 1e-5


@pytest.mark.parametrize(("shrink", "mode"), [(hard_threshold, "hard"), (soft_threshold, "soft")])
def test_haar_groups_are_shrunk_as_by_pywavelets(shrink, mode):
    groups = torch.randn(2, 3, 8, 16)
    expected = wavelet_shrink(torch.complex(*groups).view(3, 8, 4, 4).numpy(), (1, 2, 3), 1.2, mode)
    assert (
        error(torch.complex(*HaarGroups(4, 8, shrink, "cpu")(groups, 1.2)), expected.reshape(3, 8, 16)) < 1e-5
    )


def test_ranks_are_truncated_as_by_the_svd():
    groups = torch.randn(2, 20, 5, 9) * torch.linspace(0, 2, 20)[:, None, None]
    left, values, right = np.linalg.svd(np.concatenate(groups.numpy(), axis=2), full_matrices=False)
    expected = left * (values * (values > 4))[:, None] @ right
    assert error(torch.cat(list(truncate_rank(groups, 4.0)), dim=2), expected) < 1e-4


def test_strollr_lowers_equation_20_with_a_unitary_transform():
    image = phantom(48)
    groups = extract(image, 3)[:, match_blocks(image, 3, 2, 6, 3)]
    model, costs = LowRankAndSparse(3, 6, "cpu"), []
    for _ in range(8):
        costs.append(float((groups[:, :, :4].flatten(2) @ model.matrix.T).square().clamp(max=0.01).sum()))
        model(groups, 0.1)
    assert (np.diff(costs) < 1e-4 * costs[0]).all()
    assert costs[-1] < 0.97 * costs[0]
    assert error(model.matrix @ model.matrix.T, torch.eye(36)) < 1e-5


VARIANTS = [
    ("pbdw", {"penalty": "l1"}),
    ("pano", {"penalty": "l1"}),
    ("transform", {"rotations": 8}),
    ("transform", {"layers": 2}),
    ("transform", {"layers": 3, "rotations": 4, "gamma": 0.03}),
]


@pytest.mark.parametrize(("name", "variant"), [*VARIANTS, ("strollr", {"group_size": 3})])
def test_each_variant_changes_the_image_and_inpaints_on_a_users_operator(name, variant):
    image = phantom(32)[3:]
    scan, sigma = own.noisy_scan(own.Inpainting(image.shape), image, 0.03)
    short = {"iterations": 8, "noise": sigma}
    plain, varied = (lr.reconstruct(scan, name, short | more).image for more in ({}, variant))
    assert error(varied, plain) > 1e-3
    assert max(error(plain, image), error(varied, image)) < 0.5 * error(scan.data, image)


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("pbdw", {"directions": 1000}),
        ("pano", {"group_size": 1}),
        ("strollr", {"group_size": 500}),
        ("transform", {"layers": 6}),
        ("transform", {"rotations": 1000}),
        ("transform", {"rotations": 8, "transforms": 4}),
        ("transform", {"layers": 2, "learn": "beforehand"}),
    ],
)
def test_bad_settings_are_named(name, bad):
    with pytest.raises(lr.InputError, match=next(iter(bad))):
        lr.reconstruct(small_scan("mri", phantom(16)), name, bad)
