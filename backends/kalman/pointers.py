"""Bare pointers for the filters' loops. They index like flat arrays, and `p[k:]` moves on by k.

numba writes several times more code for an array view than for a pointer, and a first result waits for all of
it. A pointer has no length, and does not keep its array alive: the array must be an argument of the driver.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

type Pointer = Any


@intrinsic
def start_of(context: Any, array: Any) -> Any:
    if not (isinstance(array, types.Array) and array.layout == "C"):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def address(context: Any, pointer: Any) -> Any:
    """The integer that `backends.codegen.calls.call` takes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], ir.IntType(64))

    return types.int64(pointer), generate


@infer_global(operator.getitem)
class _Tail(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        pointer, index = args
        if isinstance(pointer, types.CPointer) and isinstance(index, types.SliceType):
            return pointer(pointer, types.slice2_type)
        return None


@lower_builtin(operator.getitem, types.CPointer, types.SliceType)
def _tail(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [builder.extract_value(args[1], 0)])
