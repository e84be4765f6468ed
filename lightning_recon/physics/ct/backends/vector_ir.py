"""The vector type of numba kernels, and the LLVM instructions that `simd` and `planes` build their operations from."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # numba's annotations count the typing context as a caller's argument.
I32, F32 = ir.IntType(32), ir.FloatType()


class Vector(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element}x{count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def constant(element: Any, values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(element, len(values)), values)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def broadcast(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, I32(0)), empty, constant(I32, [0] * count)
    )


def spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """`value` as a `vector`: a scalar is converted and copied to every lane."""
    if isinstance(kind, Vector):
        return value
    return broadcast(builder, context.cast(builder, value, kind, vector.element), vector.count)


def vector_pointer(builder: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


def permute(builder: Any, window: Any, index: Any, first: int, count: int) -> Any:
    """`window[first + index % count]` in every lane."""
    width = index.type.count
    result = ir.VectorType(F32, width)

    def register(start: int) -> Any:
        return builder.shuffle_vector(window, window, constant(I32, range(start, start + width)))

    if (width, count) == (16, 32):
        return call(
            builder, "llvm.x86.avx512.vpermi2var.ps.512", result, register(first), index, register(first + 16)
        )
    if (width, count) == (8, 8):
        return call(builder, "llvm.x86.avx2.permps", result, register(first), index)
    if width == 4:
        # No portable instruction permutes by a register of indices. Kernels gather at this width,
        # but they must still compile.
        picked = register(0)
        for lane in map(I32, range(width)):
            at = builder.and_(builder.extract_element(index, lane), I32(count - 1))
            picked = builder.insert_element(picked, builder.extract_element(window, at), lane)
        return picked
    half = count // 2
    bit = builder.shl(index, constant(I32, [32 - half.bit_length()] * width))
    upper = builder.icmp_signed("<", bit, constant(I32, [0] * width))
    return builder.select(
        upper, *(permute(builder, window, index, start, half) for start in (first + half, first))
    )


def gather(builder: Any, index: Any, pointer: Any, offset: Any, least: Any, greatest: Any) -> Any:
    """`pointer[offset + index]` in every lane, clamped to `least` and `greatest`. For 16 or 8 lanes."""
    width = index.type.count
    for sign, bound in (("<", least), (">", greatest)):
        limit = broadcast(builder, builder.trunc(builder.sub(bound, offset), I32), width)
        index = builder.select(builder.icmp_signed(sign, index, limit), limit, index)
    zeros, start = (
        constant(F32, [0.0] * width),
        builder.bitcast(builder.gep(pointer, [offset]), cgutils.voidptr_t),
    )
    if width == 16:
        name, every, scale = "avx512.mask.gather.dps.512", constant(ir.IntType(1), [1] * width), I32(4)
    else:
        name, every, scale = "avx2.gather.d.ps.256", constant(F32, [-1.0] * width), ir.IntType(8)(4)
    return call(builder, f"llvm.x86.{name}", zeros.type, zeros, start, index, every, scale)
