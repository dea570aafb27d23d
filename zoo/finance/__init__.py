"""What follows from a filter. Each module is one subject, and the names in its `__all__` appear here."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Only for editors, which cannot follow the search below.
    from zoo.finance.bonds import *  # noqa: F403
    from zoo.finance.claims import *  # noqa: F403
    from zoo.finance.credit import *  # noqa: F403
    from zoo.finance.hedging import *  # noqa: F403
    from zoo.finance.memory import *  # noqa: F403
    from zoo.finance.portfolio import *  # noqa: F403
    from zoo.finance.trades import *  # noqa: F403

_public: dict[str, object] = {}
for _found in pkgutil.iter_modules(__path__):  # noqa: F405
    _subject = importlib.import_module(f"{__name__}.{_found.name}")
    _public |= {name: getattr(_subject, name) for name in _subject.__all__}

globals().update(_public)
__all__ = list(_public)
