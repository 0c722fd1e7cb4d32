"""Lua 5.4's `coroutine` table.

Several values travel as a tuple, one as itself, and none as None. `yield_all`, `Result.values`
and `Values` keep their exact number.
"""

import functools
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any, cast

from .. import _core
from .._base import NOTHING, CoroutineError, pack, reraise, user_traceback
from .._core import Coroutine, Envelope, State
from ._calls import fit
from ._errors import BOUNDARY, failed, traceback
from ._types import MAIN, LuaError, Main, bad_argument
from ._values import Result, bare, returned, yielded

__all__ = [
    "close", "create", "isyieldable", "resume", "running", "status", "traceback", "wrap", "yield_",
    "yield_all",
]  # fmt: skip

_STATUS = {State.RUNNING: "running", State.WAITING: "normal", State.DONE: "dead"}


def create(f: Callable[..., Any] = NOTHING, /, *_: Any) -> Coroutine[Any, Any, Any]:
    """Make a suspended coroutine. The first resume's arguments go to `f`."""
    return Coroutine(_check_function(f, "create"))


def _result(co: Coroutine, outcome: tuple[Any, ...] | Envelope | Exception) -> Result:
    """Make the result of a resume from the values yielded, the return or the error."""
    if isinstance(outcome, tuple):
        return yielded(outcome)
    if isinstance(outcome, Envelope):
        return returned(outcome.take())
    if co.done:
        # The fiber keeps the error, so its traceback must not keep `co` through our frames.
        co._keep_failure(outcome.with_traceback(user_traceback(outcome)))
    return failed(outcome)


def resume(co: Any = NOTHING, /, *values: Any) -> Result:
    """Run `co`, and return `(True, what it yields or returns)` or `(False, error value)`."""
    if refusal := _refusal(_check(co, "resume")):
        return Result(False, refusal)
    me = _core.running()
    was_closing = me.closing
    try:
        return _result(co, _enter(co, values))
    except Exception as exc:
        # Let through the error of a close of the caller, and the refusal of a foreign thread.
        if (me.closing and not was_closing) or co._fiber.thread not in (None, me.thread):
            raise
        return _result(co, exc)


resume = _core.speed_up(resume, _result, Result)


@_core.speed_up
def yield_(*values: Any) -> Any:
    """Suspend the running coroutine, and return the arguments of the next resume."""
    return _yield(values, False)


@_core.speed_up
def yield_all(*values: Any) -> tuple[Any, ...]:
    """Like `yield_`, but return the tuple of the next resume's arguments, however many."""
    return cast("tuple[Any, ...]", _yield(values, True))


def _yield(values: tuple[Any, ...], exact: bool) -> Any:
    try:
        return _core.yield_values(values, exact)
    except CoroutineError as refusal:
        fiber = _core.running()
        if _core.why_cannot_suspend(fiber) is None:
            raise
        # Is this plain code or a task? If not, something like `no_yield` is in the way.
        if (fiber.is_plain_code and not fiber.no_yields) or fiber.scheduled:
            raise LuaError("attempt to yield from outside a coroutine") from None
        raise LuaError(BOUNDARY) from refusal


class _Wrapped(Coroutine[Any, Any, Any]):
    """The coroutine of a `wrap`, which gives the body's return in the form of a yield."""

    __slots__ = ()

    def _settle(self, envelope: Envelope) -> Any:
        return bare(super()._settle(envelope))


_Wrapped.__name__ = "Coroutine"  # for messages


@_core.speed_up
def _resume_plainly(co: Coroutine[Any, Any, Any], /, *values: Any) -> Any:
    """Resume `co`, and let its errors through. This is what calling a `wrap` does."""
    if co._fiber.failure is not None:  # it failed under `resume`
        reraise(_take_failure(co))
    if refusal := _refusal(co):
        raise LuaError(refusal)
    answer = _enter(co, values)
    return bare(answer.take()) if isinstance(answer, Envelope) else pack(answer)


class _Wrap(functools.partial[Any]):
    """Resumes its coroutine when called. Iteration stops at the first None, like Lua's `for`."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<wrap of {self.args[0]!r}>"

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __iter__(self) -> Iterator[Any]:
        while (value := self()) is not None:
            if type(value) is tuple and value and value[0] is None:
                return
            yield value


def wrap(f: Callable[..., Any] = NOTHING, /, *_: Any) -> _Wrap:
    """Make a coroutine, and return a function that resumes it and lets its errors through.

    The function is also iterable, until the first None. On a class it is a method, given `self`.
    """
    return _Wrap(_resume_plainly, _Wrapped(_check_function(f, "wrap")))


def status(co: Any = NOTHING, /, *_: Any) -> str:
    """Return `"suspended"`, `"running"`, `"normal"` or `"dead"`."""
    if _check(co, "status") is MAIN:
        return "running" if _core.current() is None else "normal"
    return _STATUS.get(co.state, "suspended")


status = _core.speed_up(status, "suspended")


def running(*_: Any) -> tuple[Any, bool]:
    """Return the running coroutine, and whether that is the main one."""
    co = _core.current()
    return (MAIN, True) if co is None else (co, False)


def isyieldable(co: Any = NOTHING, /, *_: Any) -> bool:
    """Tell whether `co`, or else the running code, is in a place where it could yield."""
    if co is NOTHING:
        return _core.why_cannot_suspend(_core.running()) is None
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
        return failed(_take_failure(co))
    try:
        with _core.NoYield(BOUNDARY, waits=False, fiber=fiber):
            co.close()
    except Exception as exc:
        if not co.done:
            raise
        return failed(exc)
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
    """Return Lua's message if `co` cannot be resumed."""
    state = status(co)
    if state == "suspended":
        return None
    return f"cannot resume {'dead' if state == 'dead' else 'non-suspended'} coroutine"


def _enter(co: Coroutine[Any, Any, Any], values: tuple[Any, ...]) -> tuple[Any, ...] | Envelope:
    """Resume `co`. Return the values that it yields, or the envelope of its return."""
    if co.state is State.CREATED:
        values = fit(co._fiber.fn, co._fiber.args + values, unwrap=True)
    return _core.resume_values(co, values)


def _take_failure(co: Coroutine[Any, Any, Any]) -> Any:
    failure = co._fiber.failure
    co._keep_failure(None)
    return failure
