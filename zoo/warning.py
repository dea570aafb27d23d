"""The one category of warning that the library gives."""

import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class ReliabilityWarning(UserWarning):
    """A result may be wrong. The message says where, why, and what to do."""


def warn(message: str) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, ReliabilityWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))
