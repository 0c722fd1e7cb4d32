"""The C twin's fast paths for the calls that a Lua script or a Go iterator makes in its inner loop.

Each wraps a function that is written in Python, and leaves to that all but the common case.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

from ..._base import F
from ..c import speedups


class FastPath(speedups.FastPathBase if speedups else object):  # type: ignore[misc]
    """A function with a fast path. Like a built-in one, it binds to no instance."""

    __qualname__: str

    def __get__(self, instance: object, owner: object = None) -> "FastPath":
        return self  # `inspect.isroutine` asks for this method

    def __reduce__(self) -> str:
        return self.__qualname__

    def __repr__(self) -> str:
        return f"<built-in function {self.__qualname__}>"


def speed_up(path: str, *rules: Any) -> Callable[[F], F]:
    """Return a decorator that adds a fast path, if the C twin is there.

    `path` is a row of the table in `faces.c`, which says what each takes as its `rules`.
    """

    def decorate(fn: F) -> F:
        if speedups is None:
            return fn
        return cast(F, functools.update_wrapper(FastPath(path, (fn, *rules)), fn))

    return decorate


def speed_up_unpack(unpack: F, pair: type, exact: str) -> F:
    """Add a fast path to Lua's `unpack`, a method of `pair`.

    `exact` names an attribute that is None where the packed values are all that there is to know.
    """
    return unpack if speedups is None else cast(F, speedups.fast_unpack(unpack, pair, exact))
