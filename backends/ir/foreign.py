"""Operations that have no expression of their own, called through a C function pointer."""

from __future__ import annotations

import ctypes
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from backends.ir.expr import Expr, as_exprs, node

_POINTER = ctypes.POINTER(ctypes.c_double)
_SIGNATURE = ctypes.CFUNCTYPE(None, _POINTER, _POINTER)
_serials = itertools.count()


class Foreign:
    """A `void f(double *inputs, double *outputs)`, built when it is first needed.

    `fallback` names the PyTensor operation that it stands for, which `explain` reports as slow.
    """

    def __init__(
        self, build: Callable[[], Any], outputs: int, *, random: bool = False, fallback: str | None = None
    ) -> None:
        self._build, self.outputs, self.random, self.fallback = build, outputs, random, fallback
        self.serial = next(_serials)

    @cached_property
    def _function(self) -> Any:
        return self._build()

    @property
    def address(self) -> int:
        pointer = getattr(self._function, "ctypes", self._function)
        return ctypes.cast(pointer, ctypes.c_void_p).value or 0

    def __call__(self, *args: Any) -> np.ndarray:
        operands: tuple[Expr, ...] = tuple(as_exprs(args))
        return as_exprs([node("foreign", operands, (self, k)) for k in range(self.outputs)])

    def evaluate(self, *args: np.ndarray) -> np.ndarray:
        """The outputs along a last axis, for broadcast arrays of inputs."""
        inputs = np.ascontiguousarray(np.stack(np.broadcast_arrays(*args), axis=-1), dtype=float)
        results = np.empty((*inputs.shape[:-1], self.outputs))
        function = _SIGNATURE(self.address)
        for given, result in zip(inputs.reshape(-1, len(args)), results.reshape(-1, self.outputs), strict=True):
            function(given.ctypes.data_as(_POINTER), result.ctypes.data_as(_POINTER))
        return results


def from_python(function: Callable[[np.ndarray], Any], inputs: int, outputs: int) -> Any:
    """A callback into Python. An exception cannot cross the kernel, so it comes out as NaN."""

    def callback(given: Any, result: Any) -> None:
        out = np.ctypeslib.as_array(result, (outputs,))
        try:
            out[:] = np.ravel(function(np.ctypeslib.as_array(given, (inputs,))))
        except (ValueError, ArithmeticError):
            out[:] = np.nan

    return _SIGNATURE(callback)


def from_pytensor(flat_input: Any, flat_output: Any, inputs: int, outputs: int) -> Any:
    """A graph from one vector to another, compiled by PyTensor's numba linker."""
    import numba
    import pytensor

    from backends.cache.jit import c_function

    compiled = pytensor.function([flat_input], [flat_output], mode="NUMBA").vm.jit_fn

    def call(given: Any, result: Any) -> None:
        out = numba.carray(result, outputs)
        out[:] = np.nan
        try:  # noqa: SIM105 - numba has no contextlib
            out[:] = compiled(numba.carray(given, inputs).copy())[0]
        except Exception:
            pass

    return c_function(call, cached=False)


def split(vector: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Consecutive pieces of a NumPy or PyTensor vector, in the given shapes."""
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
    return [vector[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]
