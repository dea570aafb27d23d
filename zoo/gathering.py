"""Offering the public names of a package's modules as its own."""

import importlib
import pkgutil
import sys


def gather(package: str) -> list[str]:
    """Bind in `package` each name in its modules' `__all__`, and return the names."""
    home, names = sys.modules[package], []
    for found in pkgutil.iter_modules(home.__path__):
        module = importlib.import_module(f"{package}.{found.name}")
        vars(home).update({name: getattr(module, name) for name in module.__all__})
        names += module.__all__
    return names
