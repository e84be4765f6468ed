"""`mlem`, and the other methods on PET and SPECT."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import poisson

import lightning_recon as lr
from lightning_recon.physics.ct.fbp import FILTERS
from lightning_recon.physics.emission.simulation import EmissionProtocol
from lightning_recon.physics.scan import Frame
from tests.objects import error, half_turn, phantom, small_scan
from tests.own_operators import Identity

IMAGE = phantom(40)
PRIOR = {"prior": "relative-difference"}
BOTH = pytest.mark.parametrize("kind", ["pet", "spect"])


@cache
def scan_of(kind, counts=3e4):
    return EmissionProtocol(kind, 32, counts).measure(IMAGE, Frame(), 0)


class Matrix(lr.Operator):
    image_shape, data_shape = (4, 5), (60,)

    def __init__(self, entries):
        super().__init__()
        self.entries = torch.from_numpy(entries).float()

    def forward(self, image):
        return self.entries @ image.flatten()

    def adjoint(self, data):
        return (data @ self.entries).view(self.image_shape)


def small_problem():
    rng = np.random.default_rng(0)
    entries = rng.random((60, 20)) * (rng.random((60, 20)) < 0.3) + np.tile(np.eye(20), (3, 1))
    counts = rng.poisson(entries @ rng.uniform(1, 9, 20))
    return entries, counts, lr.Scan(counts, Matrix(entries))


@BOTH
def test_the_likelihood_rises_and_the_counts_are_kept(kind):
    scan = scan_of(kind)
    result = lr.reconstruct(scan, "mlem", {"iterations": 30})
    history, counts = result.history[0], scan.data.double().numpy()
    assert (np.diff(history["log_likelihood"]) > 0).all()
    assert np.allclose(history["expected_counts"], counts.sum(), rtol=1e-4)
    mean = scan.operator(result.image.double()).relu().numpy()
    deviance = 2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, mean)).sum()
    assert history["deviance"][-1] == pytest.approx(deviance, rel=1e-3)


@BOTH
def test_it_beats_the_best_filtered_fbp_at_low_counts(kind):
    scan = scan_of(kind)
    images = (scan.operator.fbp(scan.data, f, cutoff) for f in FILTERS for cutoff in (0.2, 0.35, 0.5, 0.7, 1))
    best = min(error(image.relu(), IMAGE) for image in images)
    plain, auto = lr.reconstruct(scan, "mlem"), lr.reconstruct(scan)
    assert error(auto.image, IMAGE) < error(plain.image, IMAGE) < 0.95 * best
    assert float(scan.operator(plain.image).sum()) == pytest.approx(float(scan.data.sum()), rel=1e-4)
    assert plain.fit.level == auto.fit.level == "good"
    assert auto.settings["picked"] == ["mlem"]
    assert not {"denoiser", "cascade"} & set(auto.settings)


@pytest.mark.parametrize("subsets", [1, 3])
def test_the_update_is_the_textbooks(subsets):
    entries, counts, scan = small_problem()
    x = np.ones(20)
    for first in [*range(subsets)] * 4:
        rows = entries[first::subsets]
        x *= rows.T @ (counts[first::subsets] / (rows @ x)) / rows.sum(axis=0)
    assert (
        error(lr.reconstruct(scan, "mlem", {"iterations": 4, "subsets": subsets}).image.flatten(), x) < 1e-5
    )


@pytest.mark.parametrize("subsets", [1, 3])
def test_the_prior_leads_to_the_penalised_maximum(subsets):
    entries, counts, scan = small_problem()
    places = np.indices((4, 5)).reshape(2, -1)
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=0)
    a, b = np.nonzero(np.triu(distances < 1.5, 1))

    def cost(x):
        penalty = (x[a] - x[b]) ** 2 / (x[a] + x[b] + 3 * abs(x[a] - x[b])) / distances[a, b]
        return 0.5 * penalty.sum() - poisson.logpmf(counts, entries @ x).sum()

    best = minimize(cost, np.full(20, 5.0), bounds=[(1e-6, None)] * 20).x
    result = lr.reconstruct(
        scan, "mlem", PRIOR | {"weight": 0.5, "gamma": 3, "iterations": 120, "subsets": subsets}
    )
    assert error(result.image.flatten(), best) < 0.01
    assert subsets > 1 or np.diff(result.history[0]["objective"]).max() < 1e-3


@BOTH
def test_a_pass_over_subsets_does_the_work_of_as_many_iterations(kind):
    scan = scan_of(kind, 1e7)
    settings = ({"iterations": 12}, {"iterations": 3, "subsets": 4}, {"iterations": 3})
    many, subsets, few = (lr.reconstruct(scan, "mlem", one).image for one in settings)
    assert error(subsets, many) < 0.15 * error(few, many)


@BOTH
def test_subsets_with_hardly_any_counts_stay_finite(kind):
    image = lr.reconstruct(scan_of(kind, 100), "mlem", {"subsets": 32}).image
    assert image.isfinite().all()
    assert image.min() >= 0


@pytest.mark.parametrize("method", ["mlem", "auto"])
def test_each_slice_follows_its_own_scale(method):
    scan = scan_of("pet")
    stack = replace(scan, data=scan.data * torch.tensor([1e-5, 0, 1e3])[:, None, None])
    small, empty, large = lr.reconstruct(stack, method).image
    assert error(small * 1e8, large) < 1e-3
    assert not empty.any()


def test_recorded_estimates_repeat_the_result():
    for given, names in (({}, ("iterations", "smoothing")), (PRIOR | {"iterations": 5}, ("weight",))):
        first = lr.reconstruct(scan_of("pet"), "mlem", given)
        again = given | {name: first.settings[name][0] for name in names}
        assert torch.equal(lr.reconstruct(scan_of("pet"), "mlem", again).image, first.image)


def test_corrected_counts_get_about_the_same_image():
    scan = scan_of("pet")
    corrected = replace(scan, data=7 * scan.data * torch.linspace(0.99, 1.01, scan.data.shape[-1]))
    result = lr.reconstruct(corrected)
    assert error(result.image / 7, lr.reconstruct(scan).image) < 0.05
    assert result.fit.level == "good"


def test_samples_of_no_weight_are_ignored():
    scan = scan_of("pet", 1e7)
    data, weights = scan.data.clone(), torch.ones_like(scan.data)
    data[:, 15], weights[:, 15] = 0, 0
    weighted, plain = (lr.reconstruct(replace(scan, data=data, weights=w), "mlem") for w in (weights, None))
    assert error(weighted.image, IMAGE) < error(plain.image, IMAGE) / 2
    assert weighted.fit.level == "good"


def test_a_cone_beam():
    volume = phantom(16).expand(6, -1, -1)
    cone = lr.ConeBeam(volume.shape, 2 * half_turn(16), (10, 26), 100, 20)
    result = lr.reconstruct(lr.Scan(cone(volume), cone), "mlem", PRIOR | {"subsets": 4, "iterations": 3})
    assert error(result.image, volume) < 0.2


@pytest.mark.parametrize("method", ["tv", "wavelet", "pnp-admm"])
def test_least_squares_methods_take_counts(method):
    scan = scan_of("pet")
    assert error(lr.reconstruct(scan, method).image, IMAGE) < error(
        scan.operator.fbp(scan.data, "hann"), IMAGE
    )


def test_auto_takes_tv_once_something_was_subtracted():
    scan = scan_of("pet")
    randoms = np.random.default_rng(0).poisson(2, (2, *scan.data.shape))
    result = lr.reconstruct(replace(scan, data=scan.data + torch.from_numpy(randoms[0] - randoms[1])))
    assert result.settings["picked"] == ["tv"]
    assert error(result.image, IMAGE) < error(scan.operator.fbp(scan.data, "hann"), IMAGE)


@pytest.mark.parametrize(
    "mistake", [{"attenuation": None}, {"center": 23}, {"angles": half_turn(32)}], ids=str
)
def test_a_wrong_model_is_a_poor_fit(mistake):
    scan = scan_of("spect", 1e6)
    wrong = lr.Spect(**scan.operator.arguments() | mistake)
    fit = lr.reconstruct(replace(scan, operator=wrong), "mlem", {"iterations": 10}).fit
    assert (fit.level, fit.cause) == ("poor", "geometry")


def test_an_unfinished_image_is_not_blamed_on_the_model():
    fit = lr.reconstruct(scan_of("pet"), "mlem", {"iterations": 1}).fit
    assert fit.level != "good"
    assert fit.cause in ("", "method")


def test_refusals():
    entries, counts, own = small_problem()
    pet = scan_of("pet")
    for scan, method, settings, words in (
        (replace(pet, data=pet.data - 1), "mlem", {}, "reach -1"),
        (lr.Scan(IMAGE + 1j, Identity(IMAGE.shape)), "mlem", {}, "these data are complex"),
        (small_scan("mri", IMAGE), "mlem", {}, "does not apply"),
        (lr.Scan(counts, Matrix(entries - 0.05)), "mlem", {}, "without negative"),
        (own, "mlem", {"subsets": 61}, "at most"),
        (pet, "mlem", {"strength": 2}, "prior=relative-difference"),
        (pet, "auto", {"noise": 2}, "their own noise"),
        (pet, "cascade", {}, "CT or MRI"),
        (pet, "unet", {}, "CT or MRI"),
    ):
        with pytest.raises(lr.InputError, match=words):
            lr.reconstruct(scan, method, settings)
    with pytest.raises(lr.InputError, match="not PET or SPECT"):
        lr.reconstruct(pet, uncertainty=True)
