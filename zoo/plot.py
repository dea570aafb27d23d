"""The public name of `zoo.reporting.plot`."""

from zoo.reporting.plot import *  # noqa: F403
from zoo.reporting.plot import __all__ as __all__
