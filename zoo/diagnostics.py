"""The public name of `zoo.reporting.diagnostics`."""

from zoo.reporting.diagnostics import *  # noqa: F403
from zoo.reporting.diagnostics import __all__ as __all__
