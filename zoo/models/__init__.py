"""The zoo. Each module here is one family, and the names in its `__all__` appear in this package."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Only for editors, which cannot follow the search below.
    from zoo.models.diffusions import *  # noqa: F403
    from zoo.models.fractional_noise import *  # noqa: F403
    from zoo.models.intensity import *  # noqa: F403
    from zoo.models.linear import *  # noqa: F403
    from zoo.models.memory import *  # noqa: F403
    from zoo.models.regime_price import *  # noqa: F403
    from zoo.models.structural import *  # noqa: F403
    from zoo.models.term_structure import *  # noqa: F403
    from zoo.models.trades import *  # noqa: F403
    from zoo.models.values import *  # noqa: F403
    from zoo.models.values_random import *  # noqa: F403
    from zoo.models.volatility import *  # noqa: F403

_public: dict[str, object] = {}
for _found in pkgutil.iter_modules(__path__):  # noqa: F405
    _family = importlib.import_module(f"{__name__}.{_found.name}")
    _public |= {name: getattr(_family, name) for name in _family.__all__}

globals().update(_public)
__all__ = list(_public)
