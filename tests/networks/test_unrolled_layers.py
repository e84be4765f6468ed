"""The parts of the unrolled networks and of WavResNet, against their equations."""

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import lightning_recon as lr
from lightning_recon.methods.learned.scaled_term import ScaledTerm
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.filter_bank import FilterBank, LearnedShrinkage, SoftThreshold
from lightning_recon.networks.unrolled import BcdNetStage, VarNetStage
from lightning_recon.networks.wavresnet import directional_bands, join_bands
from tests.objects import error, phantom, small_scan
from tests.own_operators import Smear, noisy_scan


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@settings(max_examples=10)
@given(st.integers(5, 24), st.integers(5, 24))
def test_the_bands_are_a_tight_frame(height, width):
    image = noise(height, width)
    bands = directional_bands(image)
    assert bands.shape == (15, height, width)
    assert error(join_bands(bands), image) < 1e-5
    assert float(bands.norm()) == pytest.approx(float(image.norm()), rel=1e-4)


def test_a_wave_falls_into_the_band_of_its_octave_and_direction():
    wave = torch.cos(torch.arange(32) * torch.pi / 2).expand(32, 32)  # A quarter of a cycle a pixel.
    assert error(directional_bands(wave)[8], wave) < 1e-4
    assert error(directional_bands(wave.T)[10], wave.T) < 1e-4


@torch.no_grad()
def test_soft_thresholding_is_that_of_pywavelets_also_for_complex_values():
    parts, layer = noise(1, 2, 3, 4, 4), SoftThreshold(3, 0.8)
    kept = torch.complex(*(parts - layer(parts))[0])
    assert error(kept[1:], pywt.threshold(torch.complex(*parts[0]).numpy()[1:], 0.8, "soft")) < 1e-5


@torch.no_grad()
def test_a_learned_shrinkage_starts_as_the_derivative_of_a_hyperbola():
    values = torch.linspace(-0.5, 0.5, 101).expand(1, 1, 2, 1, 101)
    expected = 0.05 * values / (values**2 + 0.05**2).sqrt()
    assert error(LearnedShrinkage(2, 0.05)(values)[0, 0, 1], expected[0, 0, 1]) < 0.03


@torch.no_grad()
def test_untrained_filters_are_a_tight_frame_inside_the_image():
    bank, image = FilterBank(5), noise(1, 1, 12, 12)
    assert error(bank.transposed(bank(image))[..., 2:-2, 2:-2], image[..., 2:-2, 2:-2]) < 1e-5


@torch.no_grad()
def test_stages_follow_the_reviews_equations():
    scan = small_scan("mri", phantom(32) * np.exp(1j))
    term, mask, fourier = (
        ScaledTerm(Problem.of(scan)),
        scan.operator.mask,
        lr.CartesianFourier(torch.ones(32, 32)),
    )
    x = term.start + 0.05 * noise(1, 2, 32, 32)

    def filtered_back(stage, nonlinearity):
        kernels, parts = stage.filters.kernels()[:, 0].numpy(), x[0].numpy()
        responses = [[ndimage.correlate(part, k, mode="constant") for k in kernels] for part in parts]
        shrunk = nonlinearity(torch.tensor(np.array(responses))[None])[0].numpy()
        back = [
            sum(ndimage.convolve(*pair, mode="constant") for pair in zip(one, kernels, strict=True))
            for one in shrunk
        ]
        return term.image(torch.tensor(np.array(back))[None] / 9)

    varnet, bcd, image = VarNetStage(2, 3), BcdNetStage(2, 3), term.image(x)
    step = filtered_back(varnet, varnet.derivative) + scan.operator.adjoint(scan.operator(image) - scan.data)
    assert error(term.image(varnet(term, x)[0]), image - step) < 1e-4

    denoised, penalty = image - filtered_back(bcd, bcd.excess), float(bcd.penalty() * mask.float().mean())
    solved = fourier.adjoint((scan.data + penalty * fourier(denoised)) / (mask + penalty))
    assert error(term.image(bcd(term, x)[0]), solved) < 1e-4


def test_gradients_through_an_operator_in_numpy_match_finite_differences():
    class InNumpy(Smear):
        def forward(self, image):
            return torch.from_numpy(super().forward(image).numpy().astype(np.float64))

        def adjoint(self, data):
            return torch.from_numpy(super().adjoint(data).numpy().astype(np.float64))

    scan, sigma = noisy_scan(Smear((16, 16)), phantom(16), 0.01)
    term = ScaledTerm(Problem.of(lr.Scan(scan.data, InNumpy((16, 16)), sigma)))
    x, direction = term.start.clone().requires_grad_(), noise(1, 1, 16, 16)
    for function in (term.gradient, lambda one: term.back_project(term.residual(one))):
        (gradient,) = torch.autograd.grad(function(x).square().sum(), x)
        ahead, behind = (function(term.start + sign * 0.1 * direction).square().sum() for sign in (1, -1))
        assert float((gradient * direction).sum()) == pytest.approx(float(ahead - behind) / 0.2, rel=1e-2)
    assert error(term.back_project(term.residual(term.start)), term.gradient(term.start)) < 1e-3
