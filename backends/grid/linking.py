"""Keeping compilation short.

numba compiles a callee again for each constant that it is given. It also copies a callee into each caller and
optimises it again there, which would take seconds for every driver that makes a step: so large ones are called
by address.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from backends.cache.jit import jit, jit_inner


def _once(dispatcher: Any) -> Any:
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(tuple(map(types.unliteral, args)), keywords)
    return dispatcher


def jit_part(function: Callable[..., Any]) -> Any:
    """As `jit`, for a function that only other compiled functions may call."""
    dispatcher = jit(function)
    dispatcher.targetoptions["no_cpython_wrapper"] = True
    return _once(dispatcher)


def jit_leaf(function: Callable[..., Any]) -> Any:
    """As `jit_part`, for a function that allocates nothing."""
    return _once(jit_inner(function))


def address_of(function: Any, returns: Any, *examples: Any) -> int:
    """Compile `function` for arguments like `examples`."""
    arguments = tuple(map(numba.typeof, examples))
    function.compile(arguments)
    compiled = function.overloads[arguments]
    assert compiled.signature.return_type == returns, compiled.signature
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def invoke(context: Any, address: Any, returns: Any, arguments: Any) -> Any:
    """`arguments` is a tuple. Nothing checks that it is like the examples."""
    result, kinds = returns.instance_type, tuple(arguments)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(args[0], convention.get_function_type(result, kinds).as_pointer())
        status, value = convention.call_function(
            builder, function, result, kinds, cgutils.unpack_tuple(builder, args[2])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return result(types.int64, returns, arguments), generate
