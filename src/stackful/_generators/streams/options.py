"""The checks on the options that `chunks` and `Feeder` share."""

import codecs
import operator
from typing import Any


def check_size(name: str, size: Any) -> int:
    """Return `size` as a positive int."""
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"{name} must be a whole number, such as 512, not {size!r}")
    if size < 1:
        raise ValueError(f"{name} must be 1 or more, not {size}")
    return operator.index(size)


def check_mode(text: bool, encoding: str | None) -> None:
    """Refuse a contradictory mode, and anything but a text encoding."""
    if encoding is None:
        return
    if text:
        raise ValueError(
            "pass text=True for str outside, or encoding= for bytes outside, but not both"
        )
    codecs.lookup(encoding)
    "".encode(encoding)  # refuses codecs such as base64
