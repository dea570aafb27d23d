"""Offering the public names of a package's modules as its own."""

import importlib
import pkgutil
import sys


def gather(package: str) -> list[str]:
    """Bind in `package` each name in its modules' `__all__`, and return the names."""
    home = sys.modules[package]
    modules = [importlib.import_module(f"{package}.{found.name}") for found in pkgutil.iter_modules(home.__path__)]
    # Bound last, since importing a module binds its own name in the package too.
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    vars(home).update(public)
    return list(public)
