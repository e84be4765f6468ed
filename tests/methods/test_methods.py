"""Checks that every method must pass, on every operator that it takes."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.coil import methods as coil
from lightning_recon.methods.needs import COMPLETABLE_OR_BLUR
from lightning_recon.methods.table import METHODS
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol
from tests.objects import error, phantom, small_scan

KINDS = {"ct": ("parallel", "fan", "poisson"), "mri": ("mri",), "image": ("blur",)}
DIRECT = ("fbp", "zero-filled", "sense")  # With one coil, sense has nothing to unfold.
# Their own tests give these a prior, frames or counts.
NEED_MORE = ("piccs", "lowrank-sparse", "online-dictionary", "mlem")
UNSHIPPED = ("unrolled", "automap", "cyclegan")  # Their own tests train their weights.
SHORTER = {"dip": {"iterations": 20}, "diffpir": {"samples": 2}}
SHORTER |= {name: {"iterations": 8} for name in ("pbdw", "pano", "strollr")}
SLOW = ("coil-", "di")
"""For methods whose names begin so, the Poisson scan stands for all parallel beams."""
IMAGE = phantom(64)[4:-5]
# So few views that the direct inverse has streaks to remove.
HARD = {
    "parallel": CtProtocol(14, snr=35),
    "fan": CtProtocol(20, fan=(150, 100), snr=35),
    "poisson": CtProtocol(14, photons=3e4),
}


def cases(most):
    return [
        (name, kind)
        for name, method in METHODS.items()
        if name not in (*NEED_MORE, *UNSHIPPED)
        for m in method.operators.modalities
        if m != "image" or method.operators is COMPLETABLE_OR_BLUR or name in ("auto", "tv")
        for kind in KINDS[m][:most]
        if most == 1 or kind != "parallel" or not name.startswith(SLOW)
    ]


@pytest.fixture(scope="module", autouse=True)
def shared_fields():
    """The CoIL methods all fit the same field to a scan, so it is fitted once."""
    fit, fields = coil.fit_field, {}

    def fit_once(problem, *settings):
        key = (problem.term.data.numpy().tobytes(), problem.noise, *settings)
        if key not in fields:
            fields[key] = fit(problem, *settings)
        return fields[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coil, "fit_field", fit_once)
        yield


def hard_scan(kind):
    return HARD[kind].measure(IMAGE, Frame(), 0) if kind in HARD else small_scan(kind, IMAGE)


@cache
def scaled_images(name, kind):
    """The images of one slice times 1e-5, 0 and 1e3. Two checks share them."""
    scan = hard_scan(kind)
    stack = replace(scan, data=scan.data * torch.tensor([1e-5, 0, 1e3])[:, None, None])
    return lr.reconstruct(stack, name, SHORTER.get(name)).image


@pytest.mark.parametrize(("name", "kind"), [case for case in cases(3) if case[0] not in DIRECT])
def test_beats_the_direct_inverse(name, kind):
    scan = hard_scan(kind)
    if name == "dip":  # It is slow, so it runs to its own stop on one kind of scan only.
        image = lr.reconstruct(scan, name, None if kind == "mri" else {"iterations": 40}).image
    elif (name, kind) in cases(1):
        image = scaled_images(name, kind)[-1] / 1e3
    else:
        image = lr.reconstruct(scan, name, SHORTER.get(name)).image
    assert error(image, IMAGE) < 0.9 * error(scan.operator.direct(scan.data), IMAGE)


@pytest.mark.parametrize(("name", "kind"), cases(1))
def test_each_slice_follows_its_own_scale(name, kind):
    small, empty, large = scaled_images(name, kind)
    assert error(small * 1e8, large) < (0.15 if name == "dip" else 0.02)  # Its training magnifies rounding.
    assert not empty.any()


@pytest.mark.parametrize("name", ["tv", "wavelet", "pnp-admm", "pnp-fista"])
def test_recorded_estimates_repeat_the_result_and_can_be_changed(name):
    scan = small_scan("parallel", IMAGE)
    first = lr.reconstruct(scan, name, {"iterations": 6})
    again = {key: first.settings[key][0] for key in ("noise", "weight", "iterations")}
    assert error(lr.reconstruct(scan, name, again).image, first.image) < 1e-3
    assert (
        error(lr.reconstruct(scan, name, again | {"weight": 30 * again["weight"]}).image, first.image) > 1e-3
    )
    assert len(first.history[0]["change"]) == 6


@pytest.mark.parametrize("name", ["sense", "tv", "wavelet", "pnp-admm", "pnp-fista", "red"])
def test_mr_images_are_complex_unless_constrained(name):
    turned = lr.reconstruct(small_scan("mri", IMAGE * 1j), name).image
    assert turned.imag.norm() > 5 * turned.real.norm()
    assert not lr.reconstruct(small_scan("mri", IMAGE), name, {"real": True}).image.imag.any()


@pytest.mark.parametrize("name", ["wavelet", "pnp-admm"])
def test_constrained_form_keeps_to_epsilon(name):
    scan = small_scan("mri", IMAGE)
    result = lr.reconstruct(scan, name, {"form": "constrained", "iterations": 150, "noise": 0.05})
    assert float((scan.operator(result.estimate) - scan.data).norm()) < 1.1 * result.settings["epsilon"][0]


def test_negative_objects_are_not_clipped():
    image = IMAGE - 2 * IMAGE.flip(0) * (torch.arange(64) < 30)
    assert error(lr.reconstruct(small_scan("fan", image), "tv").image, image) < 0.3


def test_samples_of_no_weight_are_ignored():
    scan = small_scan("fan", IMAGE)
    data, weights = scan.data.clone(), torch.ones_like(scan.data)
    data[5], weights[5] = 0, 0
    weighted, plain = (
        lr.reconstruct(replace(scan, data=data, weights=w), "tv").image for w in (weights, None)
    )
    assert error(weighted, IMAGE) < error(plain, IMAGE) / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"colour": 1},
        {"weight": "heavy"},
        {"weight": -1},
        {"weight": "nan"},
        {"iterations": 0},
        {"iterations": 2.5},
        {"real": "perhaps"},
        {"form": "free"},
        {"shifts": -1},
        {"strength": None},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(lr.InputError, match=next(iter(settings))):
        lr.reconstruct(small_scan("mri", IMAGE), "wavelet", settings)


@pytest.mark.parametrize("name", ["zero-filled", "auto", "hankel"])
def test_samples_outside_the_mask_are_no_measurements(name):
    fourier = small_scan("mri", IMAGE).operator
    whole = lr.CartesianFourier(torch.ones_like(IMAGE))(IMAGE)
    given, masked = (lr.reconstruct(lr.Scan(data, fourier), name).image for data in (whole, fourier(IMAGE)))
    assert torch.equal(given, masked)
