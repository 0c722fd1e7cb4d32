"""Lua's errors: raising any value, and calling in protected mode."""

from __future__ import annotations

from collections.abc import Callable
from types import FrameType
from typing import Any, Final, NoReturn

from .._base import NOTHING
from .._core import Barrier, running
from ._calls import call
from ._types import LuaError, bad_argument, check_given, type_
from ._values import Result, Values, bare, returned, unpack

BOUNDARY: Final = "attempt to yield across a C-call boundary"
_MAX_HANDLER_CALLS: Final = 200  # Lua's limit on nested C calls
_ASSERTION_FAILED: Final = "assertion failed!"


def error_value(exc: Exception) -> Any:
    """Return what Lua code sees of an exception."""
    return exc.value if isinstance(exc, LuaError) else exc


def error(v: Any = None, level: int = 1, *_: Any) -> NoReturn:
    """Raise `LuaError(v)`. `level` has no effect: the position is in the traceback."""
    if isinstance(v, BaseException):
        raise LuaError(v) from v
    raise LuaError(v)


def assert_(r: Any = NOTHING, message: Any = _ASSERTION_FAILED, *_: Any) -> Any:
    """Return the value of a true `Result`, or raise the error value of a false one.

    Any other value is returned, unless it is None or False, which raise `message`. A tuple is
    several values: the first is tested, and the second is the message unless one is given.
    """
    if isinstance(r, Result):
        return r.value if r.ok else error(r.value)
    first = r
    if type(r) is tuple or isinstance(r, Values):
        first = r[0] if r else NOTHING
        if len(r) > 1 and message is _ASSERTION_FAILED:
            message = r[1]
    check_given(first, "assert")
    return error(message) if first is None or first is False else bare(r)


def pcall(f: Callable[..., Any] = NOTHING, /, *args: Any) -> Result:
    """Call `f` with the arguments, and return `(True, result)` or `(False, error value)`.

    Only an `Exception` is caught: control-C, exit, closing and cancellation pass through.
    """
    check_given(f, "pcall")
    return _protect(f, args, None)


def xpcall(f: Callable[..., Any] = NOTHING, handler: Any = NOTHING, /, *args: Any) -> Result:
    """Like `pcall`, but give `handler(error value)` for the error value.

    The handler runs after the `finally` blocks of `f`, and cannot yield.
    """
    if not callable(handler):
        raise bad_argument(2, "xpcall", "function", handler)
    return _protect(f, args, handler)


def _protect(f: Any, args: tuple[Any, ...], handler: Callable[..., Any] | None) -> Result:
    fiber = running()
    was_closing = fiber.closing
    try:
        if not callable(f):
            raise LuaError(f"attempt to call a {type_(f)} value")
        return returned(call(f, args))
    except Exception as exc:
        if fiber.closing and not was_closing:  # a clean-up failed, and the close must go on
            raise
        return Result(False, error_value(exc) if handler is None else _handle(handler, exc))


def _handle(handler: Callable[..., Any], raised: Exception) -> Any:
    try:
        with Barrier(BOUNDARY):
            for _ in range(_MAX_HANDLER_CALLS):
                try:
                    value = call(handler, (error_value(raised),))
                except Exception as again:  # a handler's own error goes to the handler
                    raised = again
                else:
                    return unpack(value, 1)[0] if isinstance(value, Values) else value
        return "error in error handling"
    finally:
        del raised  # its traceback may own this frame


def error_handled_at(frame: FrameType) -> Exception | None:
    """Return the error, if this is the frame from which `xpcall` calls its handler."""
    return frame.f_locals.get("raised") if frame.f_code is _handle.__code__ else None
