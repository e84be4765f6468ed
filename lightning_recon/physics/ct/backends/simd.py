"""Vector registers for numba kernels.

A kernel takes `lanes`, a tuple whose length is the register width: 16 for AVX-512, 8 for AVX2 and 4
for any other processor. The length is part of the argument's type, so numba compiles and caches
each width on its own.

numba notices edits to a kernel's own file only. After changing this one, delete `__pycache__`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from lightning_recon.physics.ct.backends.vector_ir import (
    F32,
    I32,
    Vector,
    call,
    constant,
    gather,
    intrinsic,
    permute,
    spread,
    vector_pointer,
)

POINT = 23
"""Fractional bits of a fixed-point position. A float32 has as many, so it needs no conversion."""
ONE = 1 << POINT


def _lanewise(on_floats: Callable[..., Any], on_integers: Callable[..., Any] | None = None) -> Any:
    @intrinsic
    def function(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right
        emit: Any = on_integers if vector.element == types.int32 else on_floats

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(spread(context, builder, value, kind, vector) for value, kind in pairs))

        return vector(left, right), generate

    return function


def _define(symbol: Any, function: Any) -> None:
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return function(left, right)

        return apply if isinstance(left, Vector) or isinstance(right, Vector) else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_FUSED = ("contract",)
_define(operator.add, _lanewise(lambda b, x, y: b.fadd(x, y, flags=_FUSED), lambda b, x, y: b.add(x, y)))
_define(operator.sub, _lanewise(lambda b, x, y: b.fsub(x, y, flags=_FUSED)))
_define(operator.mul, _lanewise(lambda b, x, y: b.fmul(x, y, flags=_FUSED), lambda b, x, y: b.mul(x, y)))
_define(operator.truediv, _lanewise(lambda b, x, y: b.fdiv(x, y)))
maximum = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.fabs.v{vector.count}f32", values[0].type, values[0])

    return vector(vector), generate


@intrinsic
def ramp(_: Any, lanes: Any) -> Any:
    """0, 1, 2, ... as float32."""
    return Vector(types.float32, lanes.count)(lanes), lambda *_: constant(F32, map(float, range(lanes.count)))


@intrinsic
def fixed_ramp(_: Any, lanes: Any, first: Any, step: Any) -> Any:
    """`first`, `first` + `step`, ... from fixed-point integers."""
    vector = Vector(types.int32, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, stride = (spread(context, builder, values[n], signature.args[n], vector) for n in (1, 2))
        return builder.add(start, builder.mul(stride, constant(I32, range(vector.count))))

    return vector(lanes, first, step), generate


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """`value` as float32 in every lane."""
    vector = Vector(types.float32, lanes.count)
    return vector(value, lanes), lambda context, builder, _, values: spread(
        context, builder, values[0], value, vector
    )


@intrinsic
def fixed(_: Any, vector: Any) -> Any:
    """float64 to fixed point, rounded. Adding fixed-point steps is exact, and leaves the float units free."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Added to this number, a float64's lowest bits are the wanted integer.
        shifted = builder.fadd(
            values[0], constant(ir.DoubleType(), [1.5 * 2.0 ** (52 - POINT)] * vector.count)
        )
        bits = builder.bitcast(shifted, ir.VectorType(ir.IntType(64), vector.count))
        return builder.trunc(bits, ir.VectorType(I32, vector.count))

    return Vector(types.int32, vector.count)(vector), generate


@intrinsic
def split_fixed(_: Any, vector: Any) -> Any:
    """The whole part of fixed-point numbers, and 1 + their fraction, which is the same bits as a float32."""
    floats = Vector(types.float32, vector.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        point, mask, one = (constant(I32, [n] * vector.count) for n in (POINT, ONE - 1, 127 * ONE))
        above_one = builder.bitcast(
            builder.or_(builder.and_(values[0], mask), one), context.get_value_type(floats)
        )
        return context.make_tuple(builder, signature.return_type, [builder.ashr(values[0], point), above_one])

    return types.Tuple([vector, floats])(vector), generate


@intrinsic
def split(_: Any, vector: Any) -> Any:
    """The whole part, as int32, and the fraction of float32 numbers that are not negative. For 16 or 8 lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Lanes beyond an image's edge may hold anything, and the plain conversion is undefined for those.
        if vector.count == 16:
            rest = constant(I32, [0] * 16), ir.IntType(16)(-1), I32(4)
            whole = call(builder, "llvm.x86.avx512.mask.cvttps2dq.512", rest[0].type, values[0], *rest)
        else:
            whole = call(builder, "llvm.x86.avx.cvtt.ps2dq.256", ir.VectorType(I32, 8), values[0])
        fraction = builder.fsub(values[0], builder.sitofp(whole, values[0].type))
        return context.make_tuple(builder, signature.return_type, [whole, fraction])

    return types.Tuple([Vector(types.int32, vector.count), vector])(vector), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array's first element. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def advance(_: Any, pointer: Any, offset: Any) -> Any:
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(
        values[0], [values[1]]
    )


def _loader(registers: int) -> Any:
    @intrinsic
    def function(_: Any, pointer: Any, offset: Any, lanes: Any) -> Any:
        vector = Vector(pointer.dtype, lanes.count * registers)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = vector_pointer(builder, values[0], values[1], context.get_value_type(vector))
            return builder.load(place, align=4)

        return vector(pointer, types.intp, lanes), generate

    return function


load, load_two, load_four = _loader(1), _loader(2), _loader(4)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], vector_pointer(builder, values[0], values[1], values[2].type), align=4)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, vector), generate


@intrinsic
def pick(_: Any, window: Any, index: Any) -> Any:
    """`window[index]` in every lane. No index, however wrong, reads outside the window.

    A window is two or four loaded registers, which permutes search far faster than a gather does
    memory. Where the indices spread too far for that, it is `(pointer, offset, least, greatest)`:
    lanes read `pointer[offset + index]`, clamped to those bounds. That form needs 16 or 8 lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(window, Vector):
            return permute(builder, values[0], values[1], 0, window.count)
        return gather(builder, values[1], *cgutils.unpack_tuple(builder, values[0]))

    return Vector(types.float32, index.count)(window, index), generate


@intrinsic
def load_window(_: Any, pointer: Any, offset: Any, lanes: Any) -> Any:
    """The most that `pick` searches with one instruction: two registers with AVX-512, else one."""
    vector = Vector(pointer.dtype, 32 if lanes.count == 16 else lanes.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = vector_pointer(builder, values[0], values[1], context.get_value_type(vector))
        return builder.load(place, align=4)

    return vector(pointer, types.intp, lanes), generate


@intrinsic
def split_signed(_: Any, vector: Any) -> Any:
    """Like `split`, for any width on any processor. The numbers may be negative, but must fit an int32."""
    integers = Vector(types.int32, vector.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floor = call(builder, f"llvm.floor.v{vector.count}f32", values[0].type, values[0])
        parts = builder.fptosi(floor, context.get_value_type(integers)), builder.fsub(values[0], floor)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple([integers, vector])(vector), generate


@intrinsic
def spread_pairs(_: Any, lower: Any, upper: Any, lanes: Any) -> Any:
    """For each n, a vector twice as wide as `lanes`: `lower[n]` in its first half and `upper[n]` in its second."""
    pairs = types.UniTuple(Vector(types.float32, 2 * lanes.count), lower.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        masks = ([n] * lanes.count + [lower.count + n] * lanes.count for n in range(lower.count))
        vectors = [builder.shuffle_vector(values[0], values[1], constant(I32, mask)) for mask in masks]
        return context.make_tuple(builder, pairs, vectors)

    return pairs(lower, upper, lanes), generate


@intrinsic
def add_halves(_: Any, vector: Any) -> Any:
    """A vector's first half plus its second."""
    half = vector.count // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        masks = (constant(I32, range(first, first + half)) for first in (0, half))
        return builder.fadd(*(builder.shuffle_vector(values[0], values[0], mask) for mask in masks))

    return Vector(types.float32, half)(vector), generate
