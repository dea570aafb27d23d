"""Calling a large compiled function by its address.

numba copies a callee into each caller and optimises it again there, which would take seconds for every driver.
"""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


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
