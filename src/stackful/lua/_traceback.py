"""Lua's `debug.traceback`."""

from __future__ import annotations

import sys
from traceback import format_exception_only, walk_tb
from types import FrameType
from typing import Any

from .._base import is_users
from .._core import Coroutine, Fiber, running
from ._errors import error_handled_at
from ._types import Main, bad_argument, tostring, type_


def traceback(*args: Any, message: Any = None, level: int | None = 1) -> Any:
    """`traceback([co,] message=None, level=1)`: describe the stack of `co`, or of the caller.

    The innermost call comes first, and `level` is the first one shown. Under a handler of `xpcall`
    it shows where the error was raised. The stack of a coroutine that died of an error stays
    readable until it is closed. A message that is no string, number or exception is returned as it
    is.
    """
    fiber, skipped = running(), 0
    if args and isinstance(args[0], (Coroutine, Main)):
        fiber = fiber.root() if isinstance(args[0], Main) else args[0]._fiber
        skipped = 1
    given = args[skipped:]
    message, level = (*given, *(message, level)[len(given) :])[:2]
    if isinstance(message, BaseException):  # where Lua's own errors are strings
        message = "".join(format_exception_only(message)).rstrip()
    if type_(message) not in ("nil", "string", "number"):
        return message
    if type_(level) not in ("nil", "number"):
        raise bad_argument(skipped + 2, "debug.traceback", "number", level)
    calls = [
        f"\t{frame.f_code.co_filename}:{line}: in function '{frame.f_code.co_name}'"
        for frame, line in _places(fiber)
        if is_users(frame)
    ]
    heading = [] if message is None else [tostring(message)]
    return "\n".join([*heading, "stack traceback:", *calls[max(int(level or 1), 1) - 1 :]])


def _places(fiber: Fiber) -> list[tuple[FrameType, int]]:
    """Return each call and its line, innermost first."""
    if fiber.failure is not None:
        return [*walk_tb(fiber.failure.__traceback__)][::-1]
    frame = sys._getframe(1) if fiber is running() else next(reversed(fiber.frames()), None)
    places = []
    while frame is not None:
        places.append((frame, frame.f_lineno))
        if (raised := error_handled_at(frame)) is not None:  # in Lua these are still on the stack
            places += [*walk_tb(raised.__traceback__)][::-1]
        frame = frame.f_back
    return places
