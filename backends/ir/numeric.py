"""What each primitive operation means, as a NumPy or SciPy function."""

from collections.abc import Callable
from typing import Any

import numpy as np

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "scaled": lambda x, k: x * 2.0**k,
    "ldexp": lambda x, k: x * 2.0 ** np.floor(k / 2) * 2.0 ** np.ceil(k / 2),
    "fma": lambda a, b, c: a * b + c,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": lambda test, a, b: np.where(test != 0, a, b),
}
_EXACT = ("abs", "sqrt", "floor", "ceil", "rint", "trunc", "isnan")
#: Functions that the C library and NumPy know by the same name.
C_LIBRARY = (
    *("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_NUMPY |= {name: getattr(np, name) for name in (*_EXACT, *C_LIBRARY)}


def numeric_function(op: str) -> Callable[..., Any]:
    """Any other name is a function of `scipy.special`."""
    if op in _NUMPY:
        return _NUMPY[op]
    import scipy.special

    return getattr(scipy.special, op)
