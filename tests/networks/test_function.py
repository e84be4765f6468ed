"""A user's function as the denoiser."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

import lightning_recon as lr
from lightning_recon.networks.function import FunctionDenoiser
from tests.objects import error, phantom, small_scan

IMAGE = phantom(32)


def tv(images, sigma):
    return denoise_tv_chambolle(images[:, 0].double().numpy(), sigma, max_num_iter=20, channel_axis=0)[
        :, None
    ]


def refuses_other_ranges(images, sigma):
    if images.min() < 0 or images.max() > 1:
        raise ValueError("images must lie in 0..1")
    return images


@pytest.mark.parametrize("kind", ["parallel", "mri"])
@pytest.mark.parametrize("method", ["auto", "pnp-fista", "red"])
def test_it_serves_each_method_and_beats_the_direct_image(kind, method):
    scan = small_scan(kind, IMAGE)
    result, plain = (lr.reconstruct(scan, method, weights=f) for f in (tv, lambda images, sigma: images))
    assert result.method == method.replace("auto", "pnp-admm")
    assert result.settings["denoiser"] == "function tv"
    assert not torch.equal(result.image, plain.image)
    assert error(result.image.abs(), IMAGE) < error(scan.operator.direct(scan.data).abs(), IMAGE)


@given(st.sampled_from([1e-8, 1, 1e6]), st.sampled_from([1, 1j, -0.6 + 0.8j]))
def test_it_sees_brightness_1_and_the_true_noise_level(scale, phase):
    def check(images, sigma):
        assert (images.shape[1:], images.dtype) == ((1, 96, 96), torch.float32)
        assert float(images[0].mean()) == pytest.approx(1, abs=0.05)
        assert images.std(dim=(1, 2, 3)).tolist() == pytest.approx([sigma] * len(images), rel=0.05)
        return images.mul_(2)

    flat = torch.ones(1, 96, 96) * phase
    noise = torch.randn(flat.shape, dtype=flat.dtype, generator=torch.Generator().manual_seed(0))
    noisy = scale * (flat + 0.1 * noise)
    kept = noisy.clone()
    FunctionDenoiser(check)(noisy, scale * 0.1)
    assert torch.equal(noisy, kept)


@pytest.mark.parametrize(
    "identity",
    [
        lambda x, _: x.clamp(0, 1),
        lambda x, _: x.relu(),
        lambda x, _: x.sqrt().square(),
        lambda x, _: x.numpy()[..., ::-1].copy()[..., ::-1],
        refuses_other_ranges,
    ],
)
@pytest.mark.parametrize("factor", [1, torch.linspace(-1, 1, 32), torch.exp(0.3j * torch.arange(32))])
def test_a_limited_range_loses_nothing(identity, factor):
    images = 300 * (IMAGE * factor)[None]
    assert error(FunctionDenoiser(identity)(images, 3.0), images) < 1e-5


def test_a_module_runs_in_evaluation_mode_and_is_left_as_it_was():
    class Dropping(torch.nn.Dropout):
        def forward(self, images, sigma):
            return super().forward(images)

    module = Dropping()
    assert error(FunctionDenoiser(module)(IMAGE[None], 0.1)[0], IMAGE) < 1e-6
    assert module.training


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, _: x[0, 0], r"shape \(32, 32\) for images of shape \(1, 1, 32, 32\)"),
        (lambda x, _: x * np.nan, "NaN"),
        (lambda x, _: None, "NoneType"),
        (lambda x, _: x.byte(), "uint8"),
        (lambda x: x, r"\(images, sigma\)"),
        (torch.nn.Identity, "instance"),
        ({"weight": 1}, "give a path"),
    ],
)
def test_a_faulty_denoiser_is_named(function, cause):
    with pytest.raises(lr.InputError, match=cause):
        lr.reconstruct(small_scan("parallel", IMAGE), weights=function)
