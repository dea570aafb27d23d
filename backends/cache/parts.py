"""Functions that are compiled only as parts of others.

numba optimises and assembles a function together with all that it calls, and does so again for each caller on
the way up. A part skips both, so that work is done once, in the driver at the top.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Callers link with a copy of the code. Its own functions are marked so that no machine code is made."""
        self._shared_module = self._final_module.clone()
        for module, linkage in ((self._shared_module, "linkonce_odr"), (self._final_module, "available_externally")):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class Pipeline(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        library = _Library(target.codegen(), "part")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)
