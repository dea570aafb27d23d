"""Compiled maps from inputs to outputs: the only model-specific code that any engine runs."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from backends.codegen import machine
from backends.codegen.printer import SHARED_VECTORS, Program, print_kernel
from backends.codegen.random import with_counters
from backends.ir.graph import flat

_LOCK = threading.RLock()
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (SHARED_VECTORS + 3), *[ctypes.c_int64] * 5)


class Kernel:
    """Call it from Python, or hand `address` to a numba driver and use `backends.codegen.calls`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.text, module = print_kernel(program, machine.register_width())
        self._owner, self.address = machine.load(self.text, module.externals)
        self._function = _PROTOTYPE(self.address)

    def __call__(self, *shared: Any, lanes: Any = None, count: int = 1, key: int = 0) -> np.ndarray:
        """The outputs, one row each and one column a lane. `count` serves where there are no lane inputs."""
        return self.with_totals(*shared, lanes=lanes, count=count, key=key)[0]

    def with_totals(
        self, *shared: Any, lanes: Any = None, count: int = 1, key: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        program = self.program
        vectors = [np.ascontiguousarray(vector, dtype=float) for vector in shared]
        given = np.empty((0, count)) if lanes is None else np.ascontiguousarray(lanes, dtype=float)
        sizes = [*(vector.size for vector in vectors), len(given)]
        if sizes != [*map(len, program.shared), len(program.lanes)] or given.ndim != 2:
            raise ValueError(f"a kernel got inputs of sizes {sizes}, which it was not compiled for")
        count = given.shape[1]
        out, totals = (
            np.empty((len(program.outputs), count)),
            np.empty(len(program.sums) + len(program.maxima)),
        )
        arrays = [*vectors, *[given] * (SHARED_VECTORS + 1 - len(vectors)), out, totals]
        self._function(*(array.ctypes.data for array in arrays), count, count, count, key, 0)
        return out, totals


def compile_kernel(
    outputs: Any,
    shared: Sequence[Any] = (),
    lanes: Any = (),
    *,
    sums: Any = (),
    maxima: Any = (),
    width: int | None = None,
) -> Kernel:
    """Compile expressions of up to four `shared` vectors and of `lanes`, which vary from lane to lane.

    Inputs are usually symbols, but may be any subexpression, which is then read and not computed.
    Each output is written for every lane; `sums` and then `maxima` over the lanes go to the totals.
    Work that needs no lane input is done once, before the loop. Noise symbols that are not inputs are
    drawn from the key. `width=1` keeps the code scalar, which suits long bodies and single lanes; with
    neither lanes nor noise it then has no loop, and writes each output once, side by side.
    """
    vectors = tuple(tuple(flat(vector)) for vector in shared)
    program = Program(tuple(flat(outputs)), tuple(flat(sums)), tuple(flat(maxima)), vectors, tuple(flat(lanes)), width)
    with _LOCK:  # Of two threads' copies the cache would keep one, and the other's address would dangle.
        return _compiled(program)


@cache  # Never evicted: drivers hold bare addresses of the code.
def _compiled(program: Program) -> Kernel:
    drawn = tuple(with_counters([*program.outputs, *program.sums, *program.maxima], set(program.leaves)))
    a, b = len(program.outputs), len(program.outputs) + len(program.sums)
    return Kernel(Program(drawn[:a], drawn[a:b], drawn[b:], program.shared, program.lanes, program.width))
