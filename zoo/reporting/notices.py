"""Keeping the warnings that some work gives, to record them with its result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from zoo.warning import ReliabilityWarning, warn


@contextmanager
def kept_warnings(texts: list[str], prefix: str = "") -> Iterator[None]:
    """Add each new reliability warning to `texts`. The caller still gets it, once."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReliabilityWarning)
            yield
    finally:
        for item in caught:
            if not issubclass(item.category, ReliabilityWarning):
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
            elif (text := f"{prefix}{item.message}") not in texts:
                texts.append(text)
                warn(text)
