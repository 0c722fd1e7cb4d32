"""Files whose reads and writes suspend: `chunks` for output and `Feeder` for input."""

from .chunks import chunks
from .feeder import Feeder

__all__ = ["Feeder", "chunks"]
