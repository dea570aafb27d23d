"""What follows from a filter. Each module is one subject, and the names in its `__all__` appear here."""

from typing import TYPE_CHECKING

from zoo.gathering import gather

if TYPE_CHECKING:  # Only for editors, which cannot follow the search below.
    from zoo.finance.bonds import *  # noqa: F403
    from zoo.finance.claims import *  # noqa: F403
    from zoo.finance.credit import *  # noqa: F403
    from zoo.finance.hedging import *  # noqa: F403
    from zoo.finance.memory import *  # noqa: F403
    from zoo.finance.portfolio import *  # noqa: F403
    from zoo.finance.trades import *  # noqa: F403

__all__ = gather(__name__)
