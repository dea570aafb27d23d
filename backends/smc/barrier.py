"""A meeting point for threads that run the same numba function."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from backends.cache.jit import jit
from backends.codegen.calls import pointer

#: Each thread's counter has a cache line of its own.
SPACING = 16
_I64 = ir.IntType(64)


@intrinsic
def _count_up(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(args[0], _I64.as_pointer()), _I64(1), "seq_cst")

    return types.int64(types.int64), generate


@intrinsic
def _read(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def _give_way(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, "sched_yield"), [])

    return types.void(), generate


@jit
def meet(counters: np.ndarray, thread: int) -> None:
    """Wait until every thread has come here as often. `counters` starts as zeros, [thread, SPACING]."""
    if len(counters) > 1:
        before = _count_up(pointer(counters, thread * SPACING))
        for other in range(len(counters)):
            while _read(pointer(counters, other * SPACING)) <= before:
                _give_way()
