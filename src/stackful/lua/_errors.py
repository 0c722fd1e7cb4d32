"""Lua's errors: raising any value, and calling in protected mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final, NamedTuple, NoReturn

from .._base import NOTHING
from .._core import Barrier, running
from ._values import type_name

BOUNDARY: Final = "attempt to yield across a C-call boundary"
_MAX_HANDLER_CALLS: Final = 200  # Lua's limit on nested C calls


class LuaError(Exception):
    """Raised wherever Lua would raise. `value` is the error value, which may be anything."""

    __module__ = "stackful.lua"

    def __init__(self, value: Any = None) -> None:
        super().__init__(value)
        self.value = value


class Result(NamedTuple):
    """The `ok, value` of a protected call. Its truth is `ok`."""

    ok: bool
    value: Any = None

    def __bool__(self) -> bool:
        return self.ok

    def unpack(self, n: int) -> tuple[Any, ...]:
        """Return `n` values as a Lua assignment would: `ok` first, padded with None."""
        if n < 0:
            raise ValueError(f"unpack() takes the number of values wanted, not {n}")
        values = self.value if self.ok and type(self.value) is tuple else (self.value,)
        return (self.ok, *values, *(None,) * n)[:n]


Result.__module__ = "stackful.lua"


def error_value(exc: Exception) -> Any:
    """Return what Lua code sees of an exception."""
    return exc.value if isinstance(exc, LuaError) else exc


def bad_argument(position: int, function: str, expected: str, got: object) -> LuaError:
    """Make Lua's error for an argument of the wrong type."""
    return LuaError(
        f"bad argument #{position} to '{function}' ({expected} expected, got {type_name(got)})"
    )


def error(v: Any = None, level: int = 1) -> NoReturn:
    """Raise `LuaError(v)`. `level` has no effect: the position is in the traceback."""
    if isinstance(v, BaseException):
        raise LuaError(v) from v
    raise LuaError(v)


def assert_(r: Any, message: Any = "assertion failed!") -> Any:
    """Return the value of a true `Result`, or raise the error value of a false one.

    Any other value is returned, unless it is None or False, which raise `message`.
    """
    if isinstance(r, Result):
        return r.value if r.ok else error(r.value)
    return error(message) if r is None or r is False else r


def pcall(f: Callable[..., Any], /, *args: Any) -> Result:
    """Call `f(*args)`, and return `(True, result)` or `(False, error value)`.

    Only an `Exception` is caught: control-C, exit, closing and cancellation pass through.
    """
    if not callable(f):
        return Result(False, f"attempt to call a {type_name(f)} value")
    fiber = running()
    was_closing = fiber.closing
    try:
        # What a starred call holds is hidden from the cycle collector.
        return Result(True, f(*args) if args else f())
    except Exception as exc:
        if fiber.closing and not was_closing:  # a clean-up failed, and the close must go on
            raise
        return Result(False, error_value(exc))


def xpcall(f: Callable[..., Any], handler: Any = NOTHING, /, *args: Any) -> Result:
    """Like `pcall`, but give `handler(error value)` for the error value.

    The handler runs after the `finally` blocks of `f`, and cannot yield.
    """
    if not callable(handler):
        raise bad_argument(2, "xpcall", "function", handler)
    result = pcall(f, *args)
    if result.ok:
        return result
    with Barrier(BOUNDARY):
        for _ in range(_MAX_HANDLER_CALLS):  # a handler's own error goes to the handler
            result = pcall(handler, result.value)
            if result.ok:
                return Result(False, result.value)
    return Result(False, "error in error handling")
