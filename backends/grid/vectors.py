"""Eight numbers as one value in numba, for inner loops too short for its own vectoriser.

They are doubles, or singles if loaded from an array of those. Nothing here checks bounds. Offsets are into
the flat, C-contiguous array.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from backends.codegen.maths import economised

LANES = 8
_I32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"grid_vector{bits}")


def _lowered(bits: int) -> Any:
    return ir.VectorType(ir.DoubleType() if bits == 64 else ir.FloatType(), LANES)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _lowered(kind.bits)))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _lowered(kind.dtype.bitwidth).as_pointer())


def _shuffled(builder: Any, value: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, len(places)), places))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffled(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _folded(builder: Any, value: Any) -> list[Any]:
    for half in (4, 2):
        value = builder.fadd(*(_shuffled(builder, value, list(range(start, start + half))) for start in (0, half)))
    return [builder.fpext(builder.extract_element(value, _I32(k)), ir.DoubleType()) for k in range(2)]


def _fused(builder: Any, bits: int, *args: Any) -> Any:
    prototype = ir.FunctionType(_lowered(bits), [_lowered(bits)] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fmuladd.v8f{bits}"), args)


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _Vector(array.dtype.bitwidth)(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=4)

    return types.void(array, types.int64, _Vector(array.dtype.bitwidth)), generate


@intrinsic
def splat(context: Any, value: Any) -> Any:
    return _Vector(64)(types.float64), lambda context, builder, signature, args: _splat(builder, args[0])


@intrinsic
def splat_at(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _splat(builder, builder.load(builder.gep(data, [args[1]])))

    return _Vector(array.dtype.bitwidth)(array, types.int64), generate


@intrinsic
def single(context: Any, value: Any) -> Any:
    return _Vector(32)(value), lambda context, builder, signature, args: builder.fptrunc(args[0], _lowered(32))


@intrinsic
def add(context: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def multiply(context: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda context, builder, signature, args: _fused(builder, a.bits, *args)


@intrinsic
def even_and_odd(context: Any, value: Any) -> Any:
    """The sums of the even and of the odd lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, _folded(builder, args[0]))

    return types.UniTuple(types.float64, 2)(value), generate


@intrinsic
def summed(context: Any, value: Any) -> Any:
    return types.float64(value), lambda context, builder, signature, args: builder.fadd(*_folded(builder, args[0]))


@intrinsic
def power_of_two(context: Any, value: Any) -> Any:
    """2^x for an x of at most zero, good to 2e-9 in doubles. It is never below 2^-400, or 2^-80 in singles."""
    least, digits = (-400.0, 52) if value.bits == 64 else (-80.0, 23)
    series = economised([math.log(2) ** n / math.factorial(n) for n in range(15)], -0.5, 0.5, 7)
    kind, whole = _lowered(value.bits), ir.VectorType(ir.IntType(value.bits), LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", args[0], kind(least)), args[0], kind(least))
        # Adding this rounds x to a whole number, and leaves that in the lowest bits.
        shift = kind(1.5 * 2.0**digits)
        shifted = builder.fadd(x, shift)
        rest, result = builder.fsub(x, builder.fsub(shifted, shift)), kind(series[-1])
        for coefficient in series[-2::-1]:
            result = _fused(builder, value.bits, result, rest, kind(coefficient))
        exponent = builder.shl(builder.bitcast(shifted, whole), whole(digits))
        return builder.bitcast(builder.add(builder.bitcast(result, whole), exponent), kind)

    return value(value), generate
