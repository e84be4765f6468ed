"""Floors on the first real validation slices, so that a change of defaults or weights cannot slip."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.io.images.opening import open_images
from lightning_recon.metrics import snr
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol


def scores(images, protocol, methods):
    scan = protocol.measure(torch.from_numpy(images), Frame(), 0)
    results = {name: lr.reconstruct(scan, name).image.abs().numpy() for name in methods}
    return {name: np.mean(list(map(snr, result, images))) for name, result in results.items()}


@pytest.fixture
def ct_images(shared):
    return open_images(shared / "ct/val/aapm_val.npz").read()


def test_tv_on_ct(ct_images):
    assert scores(ct_images, CtProtocol(60, snr=40), ["tv"])["tv"] >= 25.6


def test_the_denoiser_leads_tv_on_ct(ct_images):
    found = scores(ct_images[:1], CtProtocol(60, snr=40), ["tv", "pnp-admm"])
    assert found["pnp-admm"] > found["tv"] + 1


def test_auto_leads_the_denoiser_on_ct(ct_images):
    found = scores(ct_images[:1], CtProtocol(60, snr=40), ["auto", "pnp-admm"])
    assert found["auto"] > found["pnp-admm"] + 0.3


def test_the_denoiser_leads_wavelets_on_mri(shared):
    images = open_images(shared / "mri/val/ixi/PD.nii.gz").read()[:2]
    found = scores(images, MriProtocol(4), ["wavelet", "pnp-admm"])
    assert found["pnp-admm"] > found["wavelet"] + 1.5


@pytest.mark.parametrize("name", ["ixi/PD", "ms20/study2_FLAIR", "ms20/study2_T1W"])
def test_the_cascade_does_not_run_away_on_noise_free_evenly_spaced_lines(shared, name):
    images = open_images(shared / f"mri/val/{name}.nii.gz").read()
    found = scores(images[len(images) // 2][None], MriProtocol(4, "uniform"), ["tv", "cascade"])
    assert found["cascade"] > found["tv"] + 3
