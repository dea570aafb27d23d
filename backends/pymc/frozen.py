"""An engine's compiled driver, with its data, as a function that PyTensor's numba code can call."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _lower(context: Any, builder: Any, value: Any) -> Any:
    """A nest of tuples, arrays and numbers as a constant. numba's own would copy the arrays, and change their type."""
    kind = numba.typeof(value)
    if isinstance(value, tuple):
        return context.make_tuple(builder, kind, [_lower(context, builder, item) for item in value])
    if not isinstance(value, np.ndarray):
        return context.get_constant_generic(builder, kind, value)
    array = context.make_array(kind)(context, builder)
    shape, strides = ([context.get_constant(numba.intp, n) for n in sizes] for sizes in (value.shape, value.strides))
    data = builder.bitcast(context.add_dynamic_addr(builder, value.ctypes.data, info="array"), array.data.type)
    populate_array(array, data, shape, strides, context.get_constant(numba.intp, value.itemsize), meminfo=None)
    return array._getvalue()


def frozen(function: Any, dimensions: tuple[int, ...], trailing: tuple[Any, ...]) -> Any:
    """A numba function of a tuple of C-ordered arrays, of these `dimensions`: `function(*arrays, *trailing)`.

    It calls by address, since linking would optimise the whole driver again for each function that wraps it.
    The caller must keep `trailing` alive.
    """
    leading = [numba.types.Array(numba.float64, count, "C") for count in dimensions]
    kinds = (*leading, *map(numba.typeof, trailing))
    function.compile(kinds)
    compiled = function.overloads[kinds]
    address, returned = compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name), compiled.fndesc.restype

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(returned, kinds).as_pointer()
        callee = builder.bitcast(context.add_dynamic_addr(builder, address, info="driver"), kind)
        given = [builder.extract_value(args[0], k) for k in range(len(leading))]
        given += [_lower(context, builder, item) for item in trailing]
        status, result = convention.call_function(builder, callee, returned, kinds, given)
        with builder.if_then(status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(context: Any, arrays: Any) -> Any:
        return returned(numba.types.Tuple(leading)), generate

    return call
