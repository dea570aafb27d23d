"""Read a table as it was downloaded: bytes → grid of cells → named columns → times and numbers."""

from zoo.data.reading.reader import read
from zoo.data.reading.source import MAX_BYTES

__all__ = ["MAX_BYTES", "read"]
