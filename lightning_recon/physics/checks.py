"""Testing an operator: its shapes, its linearity and its adjoint."""

import logging
import numbers

import torch
from torch import Tensor

from lightning_recon.errors import InputError, first_line
from lightning_recon.physics.linear_algebra import inner, norm, root_mean_square, single_precision
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.probing import random_array

log = logging.getLogger(__name__)
_TOLERANCE = 1e-3
"""The relative error allowed in linearity and the adjoint. Rounding in single precision stays far below it."""
_BEARABLE_MISMATCH = 0.05
"""The adjoint's relative error up to which a run only warns.

A projector whose two directions interpolate differently has no exact adjoint, yet solvers converge with it.
"""
_FORMERLY_REQUIRED = ("direct", "estimate_noise", "normal_spectrum", "arguments")
"""Methods that every operator had to have before operators were checked.

One that has them all may have run in such a release, so a wrong adjoint only gets a warning.
"""


def check_operator(operator: Operator, device: torch.device | str = "cpu") -> None:
    """Raise `InputError` unless `operator` has the shapes it declares, is linear, and has the right adjoint.

    It is tried on random real images and, if it takes them, complex ones, all on `device`.
    """
    require_shapes(operator)
    place = torch.device(device)
    taken = [dtype for dtype in (torch.float32, torch.complex64) if _keeps_dtype(operator, dtype, place)]
    for dtype in taken or [torch.float32]:  # If it takes neither, the check reports what it raises.
        mismatch, message = _check_on_images(operator, dtype, place)
        if mismatch > _TOLERANCE:
            raise InputError(message)


def check_before_solving(operator: Operator, data: Tensor) -> None:
    """Check a user's operator on the kind of image, real or complex, that one image's `data` lead to."""
    if type(operator).__module__.startswith(f"{__package__}."):
        return
    image = _applied(operator, "adjoint", data)
    mismatch, message = _check_on_images(operator, image.dtype, data.device)
    if mismatch > _BEARABLE_MISMATCH and not all(map(operator.overrides, _FORMERLY_REQUIRED)):
        raise InputError(message)
    if mismatch > _TOLERANCE:
        log.warning(message)
    if _applied(operator, "forward", image).is_complex() != data.is_complex():
        wanted = "real" if data.is_complex() else "complex"
        raise InputError(
            f"{type(operator).__name__} makes {wanted} data, and these are not; give {wanted} data"
        )


def require_shapes(operator: Operator) -> None:
    """Check what an operator declares, without applying it."""
    name = type(operator).__name__
    if not isinstance(operator, Operator):
        raise InputError(f"expected an Operator, not {name}; give an instance of a subclass of lr.Operator")
    if "_modules" not in vars(operator):
        raise InputError(f"{name} is not set up; call super().__init__() first in its __init__")
    for attribute, lengths, form in (
        ("image_shape", (2, 3), "(H, W) or (D, H, W)"),
        ("data_shape", range(1, 9), "a tuple, such as (samples,)"),
    ):
        shape = getattr(operator, attribute, None)
        is_sizes = isinstance(shape, tuple | list) and len(shape) in lengths
        if not (
            is_sizes and all(isinstance(side, numbers.Integral) and int(side) > 0 for side in shape or ())
        ):
            raise InputError(f"{name}.{attribute} is {shape}; set it to {form}")


def _check_on_images(operator: Operator, dtype: torch.dtype, device: torch.device) -> tuple[float, str]:
    """Check shapes and linearity. Returns the adjoint's largest relative error, and a message that names it."""
    name = type(operator).__name__
    x, other = (random_array(operator.image_shape, dtype, device, seed) for seed in (1, 2))
    y = _applied(operator, "forward", x)
    if not y.any():
        raise InputError(f"{name}.forward gives only zeros, so nothing is measured; check it")
    noise = root_mean_square(y) * random_array(operator.data_shape, y.dtype, device, 3)
    for method, first, second in (("forward", x, other), ("adjoint", y, noise)):
        parts = 2 * _applied(operator, method, first), 3 * _applied(operator, method, second)
        whole = _applied(operator, method, 2 * first - 3 * second)
        if norm(whole - parts[0] + parts[1]) > _TOLERANCE * (norm(parts[0]) + norm(parts[1])):
            raise InputError(
                f"{name}.{method} is not linear; take out any offset, magnitude, clipping or added noise"
            )
    # Independent random x and y have products near zero, which show nothing. So each is made from the other.
    back = _applied(operator, "adjoint", noise)
    return max(
        _compare_products(name, y, y, x, _applied(operator, "adjoint", y)),
        _compare_products(name, _applied(operator, "forward", back), noise, back, back),
    )


def _compare_products(name: str, ax: Tensor, y: Tensor, x: Tensor, ahy: Tensor) -> tuple[float, str]:
    """Return the relative difference between <Ax, y> and <x, Aᴴy>, and a message that gives both."""
    left, right = (inner(a.to(torch.complex64), b.to(torch.complex64)) for a, b in ((ax, y), (x, ahy)))
    return abs(left - right) / (max(abs(left), abs(right)) or 1.0), (
        f"{name}.adjoint is not the adjoint of its forward: <Ax, y> is {left:.4g} and <x, adjoint(y)> is "
        f"{right:.4g}; give the conjugate transpose, not an inverse, and check its scale"
    )


def _keeps_dtype(operator: Operator, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether images of this type go through the operator and come back as the same type."""
    try:
        back = operator.adjoint(operator(random_array(operator.image_shape, dtype, device, 0)))
        return single_precision(back).dtype == dtype
    except Exception:  # Any error of the user's code.
        return False


def _applied(operator: Operator, method: str, given: Tensor) -> Tensor:
    """Call `forward` or `adjoint`, and check that a finite tensor of the declared shape comes back."""
    name, copy = f"{type(operator).__name__}.{method}", given.clone()
    declared = "data_shape" if method == "forward" else "image_shape"
    try:
        result = getattr(operator, method)(copy)
    except Exception as error:  # Any error of the user's code.
        raise InputError(
            f"{name} raised {type(error).__name__} ({first_line(error)}) for a {given.dtype} tensor of shape "
            f"{tuple(given.shape)}; check it against image_shape and data_shape"
        ) from error
    if not isinstance(result, Tensor):
        raise InputError(f"{name} returns {type(result).__name__}; return a torch tensor")
    if tuple(result.shape) != (shape := tuple(getattr(operator, declared))):
        raise InputError(
            f"{name} returns shape {tuple(result.shape)}, but {declared} is {shape}; change one to match the other"
        )
    if not bool(result.isfinite().all()):
        raise InputError(f"{name} returns NaN or infinity; check it for a division by zero")
    if not torch.equal(copy, given):
        raise InputError(f"{name} changes its argument; work on a copy")
    return single_precision(result.detach())
