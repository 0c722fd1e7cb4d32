"""Lua 5.4's `coroutine` table.

Several values travel as a tuple, one as itself, and none as None. `yield_all`, `Result.values`
and `Values` keep their exact number.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

from .. import _core
from .._base import NOTHING, CoroutineError, pack, reraise, user_traceback
from .._core import Coroutine, Signal, State
from ._calls import fit
from ._errors import BOUNDARY, error_value
from ._traceback import traceback
from ._types import MAIN, LuaError, Main, bad_argument
from ._values import Result, bare, returned, yielded

__all__ = [
    "close", "create", "isyieldable", "resume", "running", "status", "traceback", "wrap", "yield_",
    "yield_all",
]  # fmt: skip

_STATUS = {
    State.CREATED: "suspended",
    State.SUSPENDED: "suspended",
    State.RUNNING: "running",
    State.WAITING: "normal",
    State.DONE: "dead",
}


def create(f: Callable[..., Any] = NOTHING, /, *_: Any) -> Coroutine[Any, Any, Any]:
    """Make a suspended coroutine. The first resume's arguments go to `f`."""
    return Coroutine(_check_function(f, "create"))


def _result(co: Coroutine[Any, Any, Any], outcome: tuple[Any, ...] | Signal | Exception) -> Result:
    """Make the result of a resume from the values yielded, the return or the error."""
    if isinstance(outcome, tuple):
        return yielded(outcome)
    if isinstance(outcome, Signal):
        return returned(outcome.take())
    if co.done:
        # The fiber keeps the error, so its traceback must not keep `co` through our frames.
        co._fiber.keep_failure(outcome.with_traceback(user_traceback(outcome)))
    return Result(False, error_value(outcome))


def resume(co: Any = NOTHING, /, *values: Any) -> Result:
    """Run `co`, and return `(True, what it yields or returns)` or `(False, error value)`."""
    if refusal := _refusal(_check(co, "resume")):
        return Result(False, refusal)
    me = _core.running()
    was_closing = me.closing
    try:
        return _result(co, _enter(co, values))
    except Exception as exc:
        if (me.closing and not was_closing) or co._fiber.thread not in (None, me.thread):
            raise
        return _result(co, exc)


resume = _core.resume_as(resume, _result, Result)


@_core.yield_or
def yield_(*values: Any) -> Any:
    """Suspend the running coroutine, and return the arguments of the next resume."""
    return _yield(values, False)


def yield_all(*values: Any) -> tuple[Any, ...]:
    """Like `yield_`, but return the tuple of the next resume's arguments, however many."""
    sent: tuple[Any, ...] = _yield(values, True)
    return sent


yield_all = _core.yield_or(yield_all, True)


def _yield(values: tuple[Any, ...], exact: bool) -> Any:
    try:
        return _core.yield_values(values, exact)
    except CoroutineError as refusal:
        fiber = _core.running()
        if _core.obstacle(fiber) is None:
            raise
        if (fiber.parent is None and not (fiber.threaded or fiber.no_yields)) or fiber.is_task:
            raise LuaError("attempt to yield from outside a coroutine") from None
        raise LuaError(BOUNDARY) from refusal


class _Wrapped(Coroutine[Any, Any, Any]):
    """The coroutine of a `wrap`, whose fast path hands the body's return straight to the caller."""

    __slots__ = ()

    def _settle(self, signal: Signal) -> Any:
        return bare(super()._settle(signal))


_Wrapped.__name__ = "Coroutine"  # for messages


def _call_wrapped(co: Coroutine[Any, Any, Any], /, *values: Any) -> Any:
    if co._fiber.failure is not None:  # it failed under a plain resume
        reraise(_take_failure(co))
    if refusal := _refusal(co):
        raise LuaError(refusal)
    answer = _enter(co, values)
    return bare(answer.take()) if isinstance(answer, Signal) else pack(answer)


class _Wrap(functools.partial[Any]):
    """Resumes its coroutine when called. Iteration stops at the first None, like Lua's `for`."""

    __slots__ = ("_co",)

    _co: _Wrapped

    def __repr__(self) -> str:
        return f"<wrap of {self._co!r}>"

    def __iter__(self) -> Iterator[Any]:
        while (value := self()) is not None:
            if type(value) is tuple and value and value[0] is None:
                return
            yield value


def wrap(f: Callable[..., Any] = NOTHING, /, *_: Any) -> _Wrap:
    """Make a coroutine, and return a function that resumes it and lets its errors through.

    The function is also iterable, until the first None.
    """
    co = _Wrapped(_check_function(f, "wrap"))
    wrapped = _Wrap(_core.resume_or(_call_wrapped, co))
    wrapped._co = co
    return wrapped


def status(co: Any = NOTHING, /, *_: Any) -> str:
    """Return `"suspended"`, `"running"`, `"normal"` or `"dead"`."""
    if _check(co, "status") is MAIN:
        return "running" if _core.current() is None else "normal"
    return _STATUS[co.state]


def running(*_: Any) -> tuple[Any, bool]:
    """Return the running coroutine, and whether that is the main one."""
    co = _core.current()
    return (MAIN, True) if co is None else (co, False)


def isyieldable(co: Any = NOTHING, /, *_: Any) -> bool:
    """Tell whether `co`, or else the running code, is in a place where it could yield."""
    if co is NOTHING:
        return _core.obstacle(_core.running()) is None
    return _check(co, "isyieldable") is not MAIN and not co._fiber.no_yields


def close(co: Any = NOTHING, /, *_: Any) -> Result:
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


def _check_function(f: Callable[..., Any], caller: str) -> Callable[..., Any]:
    if not callable(f):
        raise bad_argument(1, f"coroutine.{caller}", "function", f)
    return f


def _check(co: Any, caller: str) -> Any:
    if not isinstance(co, (Coroutine, Main)):
        raise bad_argument(1, f"coroutine.{caller}", "thread", co)
    return co


def _refusal(co: Any) -> str | None:
    state = status(co)
    if state == "suspended":
        return None
    return f"cannot resume {'dead' if state == 'dead' else 'non-suspended'} coroutine"


def _enter(co: Coroutine[Any, Any, Any], values: tuple[Any, ...]) -> tuple[Any, ...] | Signal:
    if co.state is State.CREATED:
        values = fit(co._fiber.fn, co._fiber.args + values, unwrap=True)
    return _core.resume_values(co, values)


def _take_failure(co: Coroutine[Any, Any, Any]) -> Any:
    failure = co._fiber.failure
    co._fiber.keep_failure(None)
    return failure
