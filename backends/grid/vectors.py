"""Eight doubles as one value in numba, for inner loops too short for its own vectoriser.

Nothing here checks bounds. Offsets are into the flat, C-contiguous array.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR, _I32 = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("grid_vector")


vector = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _shuffled(builder: Any, value: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_I32, len(places)), places))


def _splat(builder: Any, value: Any) -> Any:
    return _shuffled(builder, builder.insert_element(ir.Constant(_VECTOR, None), value, _I32(0)), [0] * LANES)


@intrinsic
def load(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return vector(array, types.int64), generate


@intrinsic
def store(context: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def splat(context: Any, value: Any) -> Any:
    return vector(types.float64), lambda context, builder, signature, args: _splat(builder, args[0])


@intrinsic
def splat_at(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _splat(builder, builder.load(builder.gep(data, [args[1]])))

    return vector(array, types.int64), generate


@intrinsic
def add(context: Any, a: Any, b: Any) -> Any:
    return vector(vector, vector), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def multiply(context: Any, a: Any, b: Any) -> Any:
    return vector(vector, vector), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, "llvm.fmuladd.v8f64"), args)

    return vector(vector, vector, vector), generate


@intrinsic
def larger(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return vector(vector, vector), generate


@intrinsic
def even_and_odd(context: Any, value: Any) -> Any:
    """The sums of the even and of the odd lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        folded = args[0]
        for half in (4, 2):
            parts = (_shuffled(builder, folded, list(range(start, start + half))) for start in (0, half))
            folded = builder.fadd(*parts)
        sums = [builder.extract_element(folded, _I32(k)) for k in range(2)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 2)(vector), generate
