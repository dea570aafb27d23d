"""The zoo. Each module here is one family, and the names in its `__all__` appear in this package."""

from typing import TYPE_CHECKING

from zoo.gathering import gather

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

__all__ = gather(__name__)
