"""`check_operator`, and the general defaults that any operator gets."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.operator import count_samples
from tests import own_operators as own
from tests.objects import error, phantom

SHAPE = (24, 20)
CPU = torch.device("cpu")


def changed(base, **members):
    return type("Mine", (base,), members)(SHAPE)


def with_attribute(name, value):
    operator = own.Identity(SHAPE)
    setattr(operator, name, value)
    return operator


FAULTS = {
    "not flipped": (lambda: changed(own.Smear, adjoint=own.Smear.forward), "not the adjoint"),
    "scaled": (lambda: changed(own.Identity, adjoint=lambda _, y: 1.2 * y), "not the adjoint"),
    "not masked": (lambda: changed(own.Inpainting, adjoint=lambda _, y: y), "not the adjoint"),
    "not conjugated": (
        lambda: changed(own.Identity, forward=lambda _, x: (1 + 1j) * x, adjoint=lambda _, y: (1 + 1j) * y),
        "not the adjoint",
    ),
    "an inverse": (lambda: changed(own.Tomography, adjoint=lambda s, y: s.beam.fbp(y)), "not the adjoint"),
    "offset": (lambda: changed(own.Identity, forward=lambda _, x: x + 1), "forward is not linear"),
    "magnitude": (lambda: changed(own.Identity, adjoint=lambda _, y: y.abs()), "adjoint is not linear"),
    "data shape": (lambda: changed(own.Identity, forward=lambda _, x: x[1:]), r"\(23, 20\), but data_shape"),
    "image shape": (lambda: changed(own.Identity, adjoint=lambda _, y: y.T), r"\(20, 24\), but image_shape"),
    "numpy": (lambda: changed(own.Identity, forward=lambda _, x: x.numpy()), "returns ndarray"),
    "raises": (lambda: changed(own.Identity, forward=lambda _, x: x @ x), "forward raised RuntimeError"),
    "in place": (lambda: changed(own.Identity, forward=lambda _, x: x.mul_(2)), "changes its argument"),
    "nan": (lambda: changed(own.Identity, forward=lambda _, x: x / 0), "NaN"),
    "zeros": (lambda: changed(own.Identity, forward=lambda _, x: 0 * x), "only zeros"),
    "no shape": (lambda: with_attribute("image_shape", None), "image_shape is None"),
    "bare length": (lambda: with_attribute("data_shape", 480), "data_shape is 480"),
    "not set up": (lambda: changed(own.Identity, __init__=lambda *_: None), r"super\(\).__init__"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_by_the_check_and_before_any_iteration(fault):
    make, message = FAULTS[fault]
    with pytest.raises(lr.InputError, match=message):
        lr.check_operator(make())
    data = torch.ones(make().data_shape if fault == "an inverse" else SHAPE)
    with pytest.raises(lr.InputError, match=message):
        lr.reconstruct(lr.Scan(data, make()), "tv", progress=pytest.fail)


@given(st.integers(2, 30), st.integers(0, 99), st.booleans(), st.sampled_from([1e-6, 1.0, 1e5]))
def test_a_matrix_passes_with_its_conjugate_transpose_and_with_no_other(rows, seed, is_complex, scale):
    dtype = torch.complex64 if is_complex else torch.float32
    matrix, other = scale * torch.randn(
        2, rows, 12, dtype=dtype, generator=torch.Generator().manual_seed(seed)
    )

    class Dense(lr.Operator):
        image_shape, data_shape = (3, 4), (rows,)

        def forward(self, image):
            return matrix @ image.flatten()

        def adjoint(self, data):
            return (self.back.mH @ data).view(3, 4)

    operator = Dense()
    operator.back = matrix
    lr.check_operator(operator)
    operator.back = matrix + 0.3 * other
    with pytest.raises(lr.InputError, match="not the adjoint"):
        lr.check_operator(operator)


def test_a_slightly_unmatched_adjoint_runs_with_a_warning(caplog):
    operator = changed(own.Identity, adjoint=lambda _, y: 1.02 * y)
    lr.reconstruct(lr.Scan(phantom(24)[:, :20], operator), "tv", {"iterations": 2})
    assert "not the adjoint" in caplog.text


def test_the_default_spectrum_is_exact_for_a_convolution():
    kernel = np.zeros(SHAPE)
    for step in range(7):
        kernel[step // 2, step] = 1
    assert error(own.Smear(SHAPE).normal_spectrum(CPU), np.abs(np.fft.fft2(kernel)) ** 2) < 1e-4


def test_the_default_spectrum_has_the_trace_and_unmeasured_entries_do_not_count():
    operator = own.Inpainting((64, 64), 3.0)
    assert float(operator.normal_spectrum(CPU).mean()) == pytest.approx(
        float(operator.mask.square().mean()), 0.03
    )
    assert count_samples(operator, CPU) == int(operator.mask.count_nonzero())


def test_the_default_direct_inverse_is_the_pseudo_inverse():
    operator, images = own.PartialSpectrum(SHAPE), torch.rand(2, *SHAPE)
    data = torch.stack([operator(image) for image in images])
    assert error(operator.direct(data)[1], operator.adjoint(data[1])) < 0.01
