"""Methods on a user's operator that has only its shapes, `forward` and `adjoint`."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import lightning_recon as lr
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.table import METHODS
from lightning_recon.physics.phantoms import smooth_phase
from lightning_recon.priors.tv import TotalVariation
from tests import own_operators as own
from tests.objects import error, half_turn, phantom

IMAGE = phantom(48)[3:-4]
COMPLEX = IMAGE * smooth_phase(IMAGE.shape, np.random.default_rng(0), 0.5)
VOLUME = torch.stack([phantom(24) * (4 <= plane < 14) for plane in range(18)])[:, :, 2:]
GENERAL = ("auto", "tv", "wavelet", "pnp-admm", "pnp-fista", "red", "dip")


def gain_over_direct(operator, image, name):
    scan, _ = own.noisy_scan(operator, image, 0.03)
    result = lr.reconstruct(scan, name).image
    assert (result.shape, result.dtype) == (image.shape, image.dtype)
    return error(operator.direct(scan.data), image) / error(result, image)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("image", [IMAGE, COMPLEX], ids=["real", "complex"])
def test_inpainting_with_default_settings(name, image):
    assert gain_over_direct(own.Inpainting(image.shape), image, name) > 2


@pytest.mark.parametrize("name", ["tv", "pnp-admm"])
@pytest.mark.parametrize(
    "kind", [own.Identity, own.Smear, own.RandomProjections, own.RealPartialSpectrum, own.Tomography]
)
def test_other_operators_with_default_settings(name, kind):
    assert gain_over_direct(kind(IMAGE.shape), IMAGE, name) > 1.2


@pytest.mark.parametrize("kind", [own.Inpainting, own.Smear, own.RandomProjections, own.PartialSpectrum])
def test_the_noise_level_is_found_whatever_the_data_look_like(kind):
    scan, sigma = own.noisy_scan(kind((64, 64)), phantom(64), 0.08)
    assert 0.6 < Problem.of(scan).noise / sigma < 1.7


def test_the_operators_scale_changes_nothing():
    small, large = (own.noisy_scan(own.Inpainting(IMAGE.shape, s), IMAGE, 0.03)[0] for s in (1e-4, 1e3))
    assert error(lr.reconstruct(small, "tv").image, lr.reconstruct(large, "tv").image) < 0.01


@pytest.mark.parametrize(
    ("shape", "name", "lack"),
    [
        (IMAGE.shape, "fbp", "rays of a ParallelBeam"),
        (IMAGE.shape, "hankel", "k-space"),
        (IMAGE.shape, "dipiir", "to fill in"),
        (IMAGE.shape, "cascade", "CT or MRI"),
        (VOLUME.shape, "dip", "2-D images"),
    ],
)
def test_a_method_that_cannot_use_an_operator_says_what_it_lacks(shape, name, lack):
    with pytest.raises(
        lr.InputError, match=f"{name} does not apply to Identity: it needs .*{lack}.*choose from auto"
    ):
        lr.reconstruct(lr.Scan(torch.ones(shape), own.Identity(shape)), name)


@pytest.mark.parametrize("name", [name for name in GENERAL if METHODS[name].operators.volumes])
def test_volumes(name):
    assert gain_over_direct(own.RealPartialSpectrum(VOLUME.shape), VOLUME, name) > 1.2


def test_volumes_have_leading_axes_and_are_saved(tmp_path):
    scan = lr.Scan(torch.stack([VOLUME, 0 * VOLUME]), own.Identity(VOLUME.shape))
    result = lr.reconstruct(scan, "tv", {"noise": 1e-3})
    lr.save(result, tmp_path / "out.npy")
    assert error(np.load(tmp_path / "out.npy"), scan.data) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["compiled", "torch"])
def test_total_variation_in_three_dimensions_is_scikit_images(dtype):
    noisy = VOLUME[2:9, 4:16] + 0.2 * torch.randn(7, 12, 22, generator=torch.Generator().manual_seed(0))
    theirs = denoise_tv_chambolle(noisy.numpy(), 0.2, eps=0, max_num_iter=600)
    assert error(TotalVariation(0.2, steps=600)(noisy.to(dtype), 1.0), theirs) < 2e-3


class FirstRelease(lr.Operator):
    """With all that an operator once had to have."""

    modality = "ct"

    def __init__(self):
        super().__init__()
        self.beam = lr.ParallelBeam(IMAGE.shape, half_turn(16), 64)
        self.image_shape, self.data_shape = self.beam.image_shape, self.beam.data_shape

    def forward(self, image):
        return self.beam(image)

    def adjoint(self, data):
        return self.beam.adjoint(data)

    def direct(self, data):
        return self.beam.fbp(data, "hann")

    def estimate_noise(self, data, weights=None):
        return 0.25

    def normal_spectrum(self, device):
        return self.beam.normal_spectrum(device)

    def arguments(self):
        return {}


@pytest.mark.parametrize("name", ["auto", "tv", "cascade", "unet", "pwls"])
def test_an_operator_of_the_first_release_still_runs_on_its_own_answers(name):
    scan, _ = own.noisy_scan(FirstRelease(), IMAGE, 0.01)
    result = lr.reconstruct(scan, name)
    assert error(result.image, IMAGE) < error(scan.operator.direct(scan.data), IMAGE)
    assert name == "unet" or result.settings["noise"] == [0.25]
