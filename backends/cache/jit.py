"""numba compilation with our disk cache.

numba's own cache misses edits to a called function in another file, trusts damaged entries, and shares
an index file between processes. This one keys each entry by all the source that went into it.
"""

import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from backends.cache import disk, parts


@cache
def _file_key(path: str) -> str:
    return disk.key_for(Path(path).read_bytes())


def _ingredients(function: Any, found: set[str]) -> set[str]:
    """The files of a function and of all that it calls, and the constants that they read."""
    found |= {f"{function.__module__}.{function.__qualname__}", _file_key(function.__code__.co_filename)}
    names = function.__code__.co_names
    modules = [m for m in map(function.__globals__.get, names) if getattr(m, "__name__", "").startswith("backends.")]
    for scope in (function.__globals__, *map(vars, modules)):
        for name in scope.keys() & names:
            callee = getattr(scope[name], "py_func", None) or getattr(scope[name], "_defn", None)
            if callee is not None and f"{callee.__module__}.{callee.__qualname__}" not in found:
                _ingredients(callee, found)
            elif isinstance(scope[name], int | float | tuple):
                found.add(f"{name}={scope[name]}")
    return found


class _Cache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _key(self, signature: Any, codegen: Any) -> str:
        ingredients = sorted(_ingredients(self._function, set()))
        versions = numba.__version__, sys.version, _file_key(__file__), _file_key(parts.__file__)
        return disk.key_for(self._function.__qualname__, ingredients, str(signature), codegen.magic_tuple(), versions)

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = disk.fetch(self._key(signature, context.codegen()))
        if payload is None:
            return None
        # All that loaded code needs. numba's own cache refreshes the whole context, which takes half a second.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            disk.store(self._key(signature, result.codegen), serialize.dumps(result._reduce()))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Never "nnan" or "ninf": NaN is a missing value, and -inf a likelihood of zero.
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = _Cache(function)
    # numba would compile a callee again for each constant that it is given.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
    return dispatcher


def jit(function: Callable[..., Any]) -> Any:
    """Compile a module-level function: cached, without the GIL, and with IEEE arithmetic."""
    return _compile(function)


def jit_part(function: Callable[..., Any]) -> Any:
    """As `jit`, for a function that only other compiled functions may call. It compiles faster."""
    return _compile(function, no_cpython_wrapper=True, pipeline_class=parts.Pipeline)


def jit_leaf(function: Callable[..., Any]) -> Any:
    """As `jit_part`, for a function that allocates nothing. Its array views cost no reference counting."""
    return _compile(function, no_cpython_wrapper=True, pipeline_class=parts.Pipeline, _nrt=False)


def jit_sums(function: Callable[..., Any]) -> Any:
    """As `jit`, but sums may be reordered and fused, which lets dot products vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def c_function(function: Callable[..., None], *, cached: bool) -> Any:
    """Compile `function(inputs, outputs)` to a C function of two pointers to doubles."""
    pointer = numba.types.CPointer(numba.float64)
    compiled: Any = CFunc(function, ((pointer, pointer), numba.void), locals={}, options={"error_model": "numpy"})
    if cached:
        compiled._cache = _Cache(function)
    compiled.compile()
    return compiled
