"""Calling kernels from numba. The address is a plain integer, so one cached driver serves every model.

Nothing here checks sizes. A pointer does not keep its array alive: the array must be an argument of the
driver, or be used again after the call.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from backends.cache.jit import jit
from backends.codegen.random import GOLDEN, LAST_SHIFT, ROUNDS

_I64 = ir.IntType(64)


@intrinsic
def pointer(context: Any, array: Any, offset: Any) -> Any:
    """The address of flat element `offset` of a C-contiguous float64 array."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.ptrtoint(builder.gep(data, [args[1]]), _I64)

    return types.int64(array, types.int64), generate


@intrinsic
def call(
    context: Any, kernel: Any, s0: Any, s1: Any, s2: Any, s3: Any, lanes: Any, out: Any, totals: Any,
    count: Any, in_stride: Any, out_stride: Any, key: Any, first: Any,
) -> Any:  # fmt: skip
    """Run `count` lanes. Input k of lane i is `lanes[k * in_stride + i]`, and outputs lie likewise.

    All arguments are integers; an unused pointer is 0. `first` is the first lane's place in the random
    stream of `key`. A kernel with a loop may write over its lane inputs, but no kernel over shared ones.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [_I64] * 12)
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    return types.void(*[types.int64] * 13), generate


@jit
def subkey(key: int, index: int) -> int:
    """An independent key for each index, such as each step."""
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(GOLDEN)
    z = (z ^ (z >> np.uint64(ROUNDS[0][0]))) * np.uint64(_FIRST)
    z = (z ^ (z >> np.uint64(ROUNDS[1][0]))) * np.uint64(_SECOND)
    return np.int64(z ^ (z >> np.uint64(LAST_SHIFT)))  # type: ignore[return-value]


@jit
def uniform(key: int, index: int) -> float:
    """Number `index` of the key's stream, strictly between 0 and 1."""
    return (float(np.uint64(subkey(key, index)) >> np.uint64(12)) + 0.5) * 2.0**-52


_FIRST, _SECOND = ROUNDS[0][1], ROUNDS[1][1]
