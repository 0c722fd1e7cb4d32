"""Lua 5.4's `coroutine` table.

Several values travel as a tuple, one as itself, and none as None.
"""

from __future__ import annotations

import functools
import traceback as _traceback
from collections.abc import Callable, Iterator
from typing import Any

from .. import _core
from .._base import NOTHING, CoroutineError, is_users, pack, reraise, user_traceback
from .._core import Coroutine, State
from ._errors import BOUNDARY, LuaError, Result, bad_argument, error_value
from ._values import MAIN, Main, fit

__all__ = [
    "close", "create", "isyieldable", "resume", "running", "status", "traceback", "wrap", "yield_",
]  # fmt: skip

_STATUS = {
    State.CREATED: "suspended",
    State.SUSPENDED: "suspended",
    State.RUNNING: "running",
    State.WAITING: "normal",
    State.DONE: "dead",
}


def create(f: Callable[..., Any] = NOTHING, /) -> Coroutine[Any, Any, Any]:
    """Make a suspended coroutine. The first resume's arguments go to `f`."""
    return _create(f, "coroutine.create")


def resume(co: Any = NOTHING, /, *values: Any) -> Result:
    """Run `co`, and return `(True, what it yields or returns)` or `(False, error value)`."""
    if refusal := _refusal(_check(co, "resume")):
        return Result(False, refusal)
    fiber, me = co._fiber, _core.running()
    was_closing = me.closing
    try:
        return Result(True, _enter(co, values))
    except Exception as exc:
        if (me.closing and not was_closing) or fiber.thread not in (None, me.thread):
            raise
        if co.done:
            # The fiber keeps the error, so its traceback must not keep `co` through this frame.
            fiber.keep_failure(exc.with_traceback(user_traceback(exc)))
        return Result(False, error_value(exc))


@_core.yield_or
def yield_(*values: Any) -> Any:
    """Suspend the running coroutine, and return the arguments of the next resume."""
    try:
        return _core.yield_values(values, False)
    except CoroutineError as refusal:
        fiber = _core.running()
        if _core.obstacle(fiber) is None:
            raise
        if (fiber.parent is None and not (fiber.threaded or fiber.no_yields)) or fiber.isolated:
            raise LuaError("attempt to yield from outside a coroutine") from None
        raise LuaError(BOUNDARY) from refusal


def _call_wrapped(co: Coroutine[Any, Any, Any], /, *values: Any) -> Any:
    if co._fiber.failure is not None:  # it failed under a plain resume
        reraise(_take_failure(co))
    if refusal := _refusal(co):
        raise LuaError(refusal)
    return _enter(co, values)


class _Wrap(functools.partial[Any]):
    """Resumes its coroutine when called. Iteration stops at the first None, like Lua's `for`."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<wrap of {self.args[1]!r}>"

    def __iter__(self) -> Iterator[Any]:
        while (value := self()) is not None:
            if type(value) is tuple and value and value[0] is None:
                return
            yield value


def wrap(f: Callable[..., Any] = NOTHING, /) -> _Wrap:
    """Make a coroutine, and return a function that resumes it and lets its errors through.

    The function is also iterable, until the first None.
    """
    return _Wrap(_core.resume_or, _call_wrapped, _create(f, "coroutine.wrap"))


def status(co: Any = NOTHING, /) -> str:
    """Return `"suspended"`, `"running"`, `"normal"` or `"dead"`."""
    if _check(co, "status") is MAIN:
        return "running" if _core.current() is None else "normal"
    return _STATUS[co.state]


def running() -> tuple[Any, bool]:
    """Return the running coroutine, and whether that is the main one."""
    co = _core.current()
    return (MAIN, True) if co is None else (co, False)


def isyieldable(co: Any = NOTHING, /) -> bool:
    """Tell whether `co`, or else the running code, is in a place where it could yield."""
    if co is NOTHING:
        return _core.obstacle(_core.running()) is None
    return _check(co, "isyieldable") is not MAIN and not co._fiber.no_yields


def close(co: Any = NOTHING, /) -> Result:
    """Unwind a suspended or dead coroutine.

    Returns `(True, None)`, or `(False, error value)` if a clean-up fails or, once, if the
    coroutine had died of an error.
    """
    if (state := status(_check(co, "close"))) in ("running", "normal"):
        raise LuaError(f"cannot close a {state} coroutine")
    fiber = co._fiber
    if fiber.failure is not None:
        return Result(False, error_value(_take_failure(co)))
    fiber.bar(BOUNDARY, waits=False)
    try:
        co.close()
    except Exception as exc:
        if not co.done:
            raise
        return Result(False, error_value(exc))
    finally:
        fiber.unbar(BOUNDARY)
    return Result(True)


def traceback(co: Any = NOTHING, /) -> str:
    """Describe the stack of `co`, or of the caller, innermost call first.

    That of a coroutine which died of an error stays readable until it is closed.
    """
    if co is NOTHING:
        fiber = _core.running()
    else:
        fiber = _core.running().root() if _check(co, "traceback") is MAIN else co._fiber
    if fiber.failure is None:
        places = [(frame, frame.f_lineno) for frame in fiber.frames()]
    else:
        walked = _traceback.walk_tb(fiber.failure.__traceback__)
        places = [(frame, line) for frame, line in walked if is_users(frame)]
    return "stack traceback:" + "".join(
        f"\n\t{frame.f_code.co_filename}:{line}: in function '{frame.f_code.co_name}'"
        for frame, line in reversed(places)
    )


def _create(f: Any, caller: str) -> Coroutine[Any, Any, Any]:
    if not callable(f):
        raise bad_argument(1, caller, "function", f)
    return Coroutine(f)


def _check(co: Any, caller: str) -> Any:
    if not isinstance(co, (Coroutine, Main)):
        raise bad_argument(1, f"coroutine.{caller}", "thread", co)
    return co


def _refusal(co: Any) -> str | None:
    state = status(co)
    if state == "suspended":
        return None
    return f"cannot resume {'dead' if state == 'dead' else 'non-suspended'} coroutine"


def _enter(co: Coroutine[Any, Any, Any], values: tuple[Any, ...]) -> Any:
    if co.state is State.CREATED:
        values = fit(co._fiber.fn, co._fiber.args + values)
    answer = _core.resume_values(co, values)
    return answer.take() if isinstance(answer, _core.Signal) else pack(answer)


def _take_failure(co: Coroutine[Any, Any, Any]) -> Any:
    failure = co._fiber.failure
    co._fiber.keep_failure(None)
    return failure
