"""The one category of warning that the library gives."""

import contextlib
import os
import warnings

# A warning given as one of our context managers exits has contextlib between it and the user.
# Its extension is cut because Python 3.12 does not take a whole file name as a prefix of itself.
_NOT_THE_USERS = (os.path.dirname(__file__) + os.sep, os.path.splitext(contextlib.__file__)[0])


class ReliabilityWarning(UserWarning):
    """A result may be wrong. The message says where, why, and what to do."""


def warn(message: str) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, ReliabilityWarning, stacklevel=2, skip_file_prefixes=_NOT_THE_USERS)
