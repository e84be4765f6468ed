"""Checks that every operator must pass."""

import pickle

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.physics.mri.sense import WrappedSense
from tests.objects import coil_maps, error
from tests.shots import golden_spokes

ANGLES = np.array([0, 1e-7, -1e-7, np.pi / 4, np.pi / 2, 2.0, np.pi, 4.4, -0.3])
ATTENUATION = 0.03 * np.random.default_rng(0).random((33, 47))
OPERATORS = {
    "parallel": lambda: lr.ParallelBeam((33, 47), ANGLES, 60),
    "narrow detector": lambda: lr.ParallelBeam((33, 47), ANGLES, 11),
    "fine bins": lambda: lr.ParallelBeam((33, 47), ANGLES, 90, det_spacing=0.2, pixel_size=0.7, center=40.3),
    "coarse bins": lambda: lr.ParallelBeam((47, 33), ANGLES, 20, det_spacing=3.1),
    "fan": lambda: lr.FanBeam((33, 47), ANGLES, 70, 90, 45, 1.5),
    "offset fan": lambda: lr.FanBeam((33, 47), ANGLES, 70, 20, 9, 0.7, 0.5, center=20.5, src_offset=2),
    "pet": lambda: lr.Pet((33, 47), ANGLES, 60, 1.5, 2, attenuation=ATTENUATION, sensitivity=3),
    "spect": lambda: lr.Spect(
        (33, 47), ANGLES, 60, 1.5, 2, attenuation=ATTENUATION, radius=70, blur=(2, 0.05)
    ),
    "coarse spect": lambda: lr.Spect((47, 33), ANGLES, 20, 2.3, center=8.2, attenuation=ATTENUATION.T),
    "blur": lambda: lr.Blur((33, 47), np.arange(12).reshape(3, 4), 2),
    "sense": lambda: lr.Sense(np.random.default_rng(0).random((33, 47)) < 0.4, coil_maps((33, 47))),
    "wrapped": lambda: WrappedSense(
        np.random.default_rng(0).random((33, 47)) < 0.4, coil_maps((33, 47)).view(2, 3, 33, 47)
    ),
    "spokes": lambda: lr.NonCartesianFourier((33, 47), golden_spokes(9, 40)),
    "scattered coils": lambda: lr.NonCartesianFourier(
        (33, 47), np.random.default_rng(0).uniform(-0.5, 0.5, (300, 2)), coil_maps((33, 47), 2)
    ),
    "fourier": lambda: lr.CartesianFourier(np.random.default_rng(0).random((33, 47)) < 0.4),
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    torch.manual_seed(0)
    return OPERATORS[request.param]()


def random(operator, *shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype.to_complex() if operator.complex_valued else dtype)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
def test_adjoint_is_exact(operator, dtype, tolerance):
    x = random(operator, *operator.image_shape, dtype=dtype)
    y = operator(x) + random(operator, *operator.data_shape, dtype=dtype)
    left, right = operator(x).flatten().vdot(y.flatten()), x.flatten().vdot(operator.adjoint(y).flatten())
    assert abs(left - right) <= tolerance * abs(left)


@pytest.mark.parametrize("leading", [(1,), (2, 5)])
def test_leading_axes_are_independent_slices(operator, leading):
    x = random(operator, *leading, *operator.image_shape)
    last = (-1,) * len(leading)
    assert error(operator(x)[last], operator(x[last])) < 1e-6
    for back in (operator.adjoint, operator.direct):
        assert error(back(operator(x))[last], back(operator(x[last]))) < 1e-5


def test_differentiable_twice(operator):
    x = random(operator, *operator.image_shape).requires_grad_()
    direction = random(operator, *operator.image_shape)
    (gradient,) = torch.autograd.grad(operator(x).abs().square().sum() / 2, x, create_graph=True)
    (curvature,) = torch.autograd.grad((gradient * direction.conj()).real.sum(), x)
    assert error(gradient.detach(), operator.normal(x.detach())) < 1e-5
    assert error(curvature, operator.normal(direction)) < 1e-5


def test_direct_inverse_has_the_right_gradient(operator):
    y = random(operator, *operator.data_shape).requires_grad_()
    image = operator.direct(y)
    (gradient,) = torch.autograd.grad(image.abs().square().sum() / 2, y)
    assert float((gradient.conj() * y.detach()).real.sum()) == pytest.approx(
        float(image.detach().norm() ** 2), rel=1e-4
    )


def test_works_under_function_transforms(operator):
    x = random(operator, 3, *operator.image_shape)
    assert error(torch.func.vmap(operator)(x), operator(x)) < 1e-6


def test_takes_half_precision_and_strided_input(operator):
    x = torch.rand(operator.image_shape[::-1]).T
    assert error(operator(x.half()), operator(x.contiguous())) < 1e-2


def test_survives_pickling_and_rebuilding(operator):
    x = random(operator, *operator.image_shape)
    expected = operator(x)
    for twin in (pickle.loads(pickle.dumps(operator)), type(operator)(**operator.arguments())):
        assert torch.equal(twin(x), expected)


def test_wrong_shape_is_named(operator):
    with pytest.raises(lr.InputError, match=r"\(5, 6\)"):
        operator(torch.zeros(5, 6))
    with pytest.raises(lr.InputError, match=r"\(5, 6\)"):
        operator.adjoint(torch.zeros(5, 6))
