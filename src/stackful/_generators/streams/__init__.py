"""Files whose reads and writes suspend: `chunks` for output, `Feeder` for input, and `pipe`."""

from .chunks import chunks
from .feeder import Feeder
from .pipe import pipe

__all__ = ["Feeder", "chunks", "pipe"]
