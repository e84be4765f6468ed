"""Operations on one vector from each of several planes: images or sinogram rows that lie `stride` floats apart.

`planes` is a tuple whose length is their number. Like `lanes` in `simd`, it is part of a kernel's type, so the
vectors stay in registers. Each plane gets the same instructions, however many planes there are.

numba notices edits to a kernel's own file only. After changing this one, delete `__pycache__`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lightning_recon.physics.ct.backends.vector_ir import (
    F32,
    I32,
    Vector,
    broadcast,
    call,
    constant,
    gather,
    intrinsic,
    permute,
    vector_pointer,
)

_PLACE = (types.CPointer(types.float32), types.intp, types.intp)
"""The first three arguments of whatever reads or writes: a pointer, an offset and the stride."""


def _pointers(builder: Any, place: Any, count: int, vector: Any) -> list[Any]:
    pointer, offset, stride = place
    starts = (builder.gep(pointer, [builder.mul(stride, stride.type(n))]) for n in range(count))
    return [vector_pointer(builder, start, offset, vector) for start in starts]


@intrinsic
def zero_planes(_: Any, lanes: Any, planes: Any) -> Any:
    vectors = types.UniTuple(Vector(types.float32, lanes.count), planes.count)
    return vectors(lanes, planes), lambda context, *_: context.get_constant_null(vectors)


def _loader(registers: int) -> Any:
    @intrinsic
    def function(_: Any, pointer: Any, offset: Any, stride: Any, lanes: Any, planes: Any) -> Any:
        vectors = types.UniTuple(Vector(types.float32, lanes.count * registers), planes.count)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            places = _pointers(builder, values[:3], planes.count, context.get_value_type(vectors.dtype))
            return context.make_tuple(builder, vectors, [builder.load(place, align=4) for place in places])

        return vectors(*_PLACE, lanes, planes), generate

    return function


load_planes, load_two_of_planes, load_four_of_planes = _loader(1), _loader(2), _loader(4)


@intrinsic
def store_planes(_: Any, pointer: Any, offset: Any, stride: Any, vectors: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = cgutils.unpack_tuple(builder, values[3])
        for vector, place in zip(own, _pointers(builder, values[:3], len(own), own[0].type), strict=True):
            builder.store(vector, place, align=4)
        return context.get_dummy_value()

    return types.none(*_PLACE, vectors), generate


@intrinsic
def join(_: Any, firsts: Any, seconds: Any) -> Any:
    """Each plane's two vectors as one of twice the length."""
    joined = types.UniTuple(Vector(types.float32, 2 * firsts.dtype.count), firsts.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, one) for one in values), strict=True)
        every = constant(I32, range(joined.dtype.count))
        return context.make_tuple(builder, joined, [builder.shuffle_vector(*pair, every) for pair in pairs])

    return joined(firsts, seconds), generate


@intrinsic
def add_first_lanes(_: Any, totals: Any, vectors: Any, count: Any) -> Any:
    """`totals` + `vectors` in the first `count` lanes, and `totals` in the rest."""
    width = totals.dtype.count

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = broadcast(builder, values[2], width)
        wanted = builder.icmp_signed("<", constant(I32, range(width)), limit)
        pairs = zip(*(cgutils.unpack_tuple(builder, one) for one in values[:2]), strict=True)
        sums = [builder.select(wanted, builder.fadd(total, vector), total) for total, vector in pairs]
        return context.make_tuple(builder, totals, sums)

    return totals(totals, vectors, types.int32), generate


@intrinsic
def add_picked(_: Any, totals: Any, weight: Any, windows: Any, index: Any) -> Any:
    """`totals[n] + weight * pick(windows[n], index)` for every plane, rounded once.

    Where the indices spread too far for registers, `windows` is `(pointer, offset, least, greatest, stride)`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[2])
        if isinstance(windows[0], Vector):
            picks = [permute(builder, part, values[3], 0, windows[0].count) for part in parts]
        else:
            pointer, *bounds, stride = parts
            starts = (
                builder.gep(pointer, [builder.mul(stride, stride.type(n))]) for n in range(totals.count)
            )
            picks = [gather(builder, values[3], start, *bounds) for start in starts]
        name, kind = f"llvm.fmuladd.v{index.count}f32", ir.VectorType(F32, index.count)
        pairs = zip(picks, cgutils.unpack_tuple(builder, values[0]), strict=True)
        return context.make_tuple(builder, totals, [call(builder, name, kind, values[1], *p) for p in pairs])

    return totals(totals, weight, windows, index), generate


@intrinsic
def transpose(_: Any, vectors: Any) -> Any:
    """The columns of a square, whose side is a power of two, from its rows."""
    side, half = vectors.count, vectors.count // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zips = [constant(I32, (first + n // 2 + n % 2 * side for n in range(side))) for first in (0, half)]
        rows = cgutils.unpack_tuple(builder, values[0])
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[n], rows[half + n], z) for n in range(half) for z in zips]
        return context.make_tuple(builder, vectors, rows)

    return vectors(vectors), generate


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Start to bring a cache line near. No address, however wrong, is a fault."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, I32(0), I32(3), I32(1))
        return context.get_dummy_value()

    return types.none(pointer, types.intp), generate
