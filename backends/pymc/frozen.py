"""Python values as constants of numba code, without copies."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _lower(context: Any, builder: Any, value: Any) -> Any:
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


def frozen(value: tuple[Any, ...]) -> Any:
    """A numba function of no arguments that returns `value`, a nest of tuples, arrays and numbers.

    numba would copy the arrays and make them read-only, which is another type, and so compile the engine's
    driver again. These point at the arrays themselves, which the caller must keep alive.
    """

    @intrinsic
    def constant(context: Any) -> Any:
        return numba.typeof(value)(), lambda context, builder, signature, args: _lower(context, builder, value)

    return constant
