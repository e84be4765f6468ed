import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_recon.physics.intensity import brightness, to_attenuation, to_hounsfield
from lightning_recon.physics.noise import add_poisson
from lightning_recon.physics.operator import count_samples
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from tests.objects import disc, error, phantom


@given(st.floats(5, 60), st.booleans())
def test_input_snr_is_exact_in_every_slice(snr, ct):
    images = torch.stack([phantom(32), 50 * phantom(32, 1)])
    scan = (CtProtocol(10, snr=snr) if ct else MriProtocol(2, snr=snr)).measure(images, Frame(), 0)
    for noisy, clean in zip(scan.data, scan.operator(images), strict=True):
        assert -20 * np.log10(error(noisy, clean)) == pytest.approx(snr, abs=1e-2)


def test_poisson_noise_has_the_variance_of_counting():
    noisy, counts = add_poisson(torch.full((200, 200), 2.0), 1e4, np.random.default_rng(0))
    assert float(noisy.var()) == pytest.approx(np.exp(2) / 1e4, rel=0.03)
    assert float(counts.mean()) == pytest.approx(1e4 / np.exp(2), rel=0.01)


def test_starved_rays_stay_finite():
    assert add_poisson(torch.full((9,), 50.0), 10, np.random.default_rng(0))[0].isfinite().all()


@pytest.mark.parametrize(
    "protocol",
    [
        CtProtocol(60, snr=30),
        CtProtocol(60, snr=45),
        CtProtocol(60, photons=1e4),
        MriProtocol(4, snr=20),
        MriProtocol(4, snr=40),
    ],
)
def test_noise_level_is_estimated(protocol):
    image = phantom(256)
    scan = protocol.measure(image, Frame(), 0)
    noise = (scan.data - scan.operator(image)) * (1 if scan.weights is None else scan.weights.sqrt())
    true = float(noise.norm()) / count_samples(scan.operator, noise.device) ** 0.5
    assert scan.operator.estimate_noise(scan.data, scan.weights) == pytest.approx(true, rel=0.15)


def test_photon_noise_is_recognised_without_the_counts():
    counted, white = (
        CtProtocol(90, **noise).measure(phantom(256), Frame(), 0) for noise in ({"photons": 1e4}, {"snr": 40})
    )
    assert white.operator.estimate_weights(white.data) is None
    ratio = counted.operator.estimate_weights(counted.data) / counted.weights
    assert float(ratio[counted.data > counted.data.max() / 3].log().std()) < 0.25


def test_hounsfield_scale():
    assert to_hounsfield(to_attenuation(torch.tensor([-3024.0, -1000, 0, 500]))).tolist() == pytest.approx(
        [-1000, -1000, 0, 500], abs=1e-3
    )


def test_brightness_ignores_the_background():
    assert brightness(7 * disc((300, 300), 60)) == pytest.approx(7, rel=0.05)
