"""The checks on the options that the streams share."""

import codecs
import operator
from typing import Any, Final, NamedTuple

ANY_STR: Final = "utf-8", "surrogatepass"  # how text=True holds any str as bytes


class Codec(NamedTuple):
    """The options of a text file, as `open` has them."""

    encoding: str
    errors: str
    newline: str | None


def check_size(name: str, size: Any) -> int:
    """Return `size` as a positive int."""
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"{name} must be a whole number, such as 512, not {size!r}")
    if size < 1:
        raise ValueError(f"{name} must be 1 or more, not {size}")
    return operator.index(size)


def check_mode(
    text: bool, encoding: str | None, errors: str | None, newline: str | None
) -> Codec | None:
    """Refuse a contradictory mode. Return the codec of a text file, or None for a binary one."""
    if newline not in (None, "", "\n", "\r", "\r\n"):
        raise ValueError(rf"newline must be None, '', '\n', '\r' or '\r\n', not {newline!r}")
    if encoding is None:
        if errors is not None:
            raise ValueError("errors= is for a file that encodes or decodes; pass encoding= too")
        if not text and newline not in (None, "\n"):
            raise ValueError("newline= is for a text file; pass text=True or encoding= too")
        return Codec(*ANY_STR, newline) if text else None
    if text:
        raise ValueError(
            "pass text=True for str outside, or encoding= for bytes outside, but not both"
        )
    codecs.lookup(encoding)
    "".encode(encoding)  # refuses codecs such as base64
    errors = "strict" if errors is None else errors
    codecs.lookup_error(errors)
    return Codec(encoding, errors, newline)
