"""The zoo. Each module here is one family, and the names in its `__all__` appear in this package."""

import importlib
import pkgutil

__all__: list[str] = []

for _found in pkgutil.iter_modules(__path__):
    _family = importlib.import_module(f"{__name__}.{_found.name}")
    globals().update({name: getattr(_family, name) for name in _family.__all__})
    __all__ += _family.__all__
