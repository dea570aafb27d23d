"""What follows from a filter. Each module is one subject, and the names in its `__all__` appear here."""

import importlib
import pkgutil

__all__: list[str] = []

for _found in pkgutil.iter_modules(__path__):
    _subject = importlib.import_module(f"{__name__}.{_found.name}")
    globals().update({name: getattr(_subject, name) for name in _subject.__all__})
    __all__ += _subject.__all__
