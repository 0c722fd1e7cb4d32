"""Lua 5.4's `coroutine` table.

Several values travel as a tuple, one as itself, and none as None. `yield_all`, `Result.values`
and `Values` keep their exact number.
"""

import functools
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any, NoReturn, cast

from .. import _core
from .._base import NOTHING, CoroutineError, pack, reraise, unbound, user_traceback
from .._core import Coroutine, Envelope, State
from ._calls import fit
from ._errors import BOUNDARY, failed, traceback
from ._main import Main, running_main
from ._types import LuaError, bad_argument
from ._values import Result, bare, returned, yielded

__all__ = [
    "close", "create", "isyieldable", "resume", "running", "status", "traceback", "wrap", "yield_",
    "yield_all",
]  # fmt: skip

_STATUS = {State.RUNNING: "running", State.WAITING: "normal", State.DONE: "dead"}


class _Created(Coroutine[Any, Any, Any]):
    """A coroutine that takes attributes, where Lua code would keep a weak table."""


_Created.__name__ = "Coroutine"  # for messages


def create(f: Callable[..., Any] = NOTHING, /, *_: Any) -> Coroutine[Any, Any, Any]:
    """Make a suspended coroutine. The first resume's arguments go to `f`."""
    return _Created(_check_function(f, "create"))


def _result(co: Coroutine, outcome: tuple[Any, ...] | Envelope | Exception) -> Result:
    """Make the result of a resume from the values yielded, the return or the error."""
    if isinstance(outcome, tuple):
        return returned(None) if co.done else yielded(outcome)  # it may have closed itself
    if isinstance(outcome, Envelope):
        return returned(outcome.take())
    if co.done and co._fiber.thread is _core.running().thread:
        # The fiber keeps the error, so its traceback must not keep `co` through our frames.
        co._keep_failure(outcome.with_traceback(user_traceback(outcome)))
    return failed(outcome)


@unbound
@_core.speed_up("Lua resume", _result, Result)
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


@unbound
@_core.speed_up("Lua yield")
def yield_(*values: Any) -> Any:
    """Suspend the running coroutine, and return the arguments of the next resume."""
    return _yield(values, False)


@unbound
@_core.speed_up("Lua yield_all")
def yield_all(*values: Any) -> tuple[Any, ...]:
    """Like `yield_`, but return the tuple of the next resume's arguments, however many."""
    return cast("tuple[Any, ...]", _yield(values, True))


def _yield(values: tuple[Any, ...], exact: bool) -> Any:
    try:
        return _core.yield_values(values, exact)
    except CoroutineError as refusal:
        fiber = _core.running()
        if fiber.libraries or _core.why_cannot_suspend(fiber) is None:
            raise  # Lua has no word for it
        # Is this plain code or a task? If not, something like `no_yield` is in the way.
        if (fiber.is_plain_code and not fiber.no_yields) or fiber.scheduled:
            raise LuaError("attempt to yield from outside a coroutine") from None
        raise LuaError(BOUNDARY) from refusal


class _Wrapped(_Created):
    """The coroutine of a `wrap`, which gives the body's return in the form of a yield."""

    def _settle(self, envelope: Envelope) -> Any:
        return bare(super()._settle(envelope))


_Wrapped.__name__ = "Coroutine"  # for messages


@_core.speed_up("resume")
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


@unbound
@_core.speed_up("Lua status", "suspended")
def status(co: Any = NOTHING, /, *_: Any) -> str:
    """Return `"suspended"`, `"running"`, `"normal"` or `"dead"`."""
    if isinstance(_check(co, "status"), Main):
        if co._find_fiber() is None:
            return "dead"
        return "running" if running()[0] is co else "normal"
    return _STATUS.get(co.state, "suspended")


def running(*_: Any) -> tuple[Any, bool]:
    """Return the running coroutine, and whether that is a main one.

    Each task has a main one of its own, and so has each thread.
    """
    co = _core.current()
    return (running_main(), True) if co is None else (co, False)


def isyieldable(co: Any = NOTHING, /, *_: Any) -> bool:
    """Tell whether `co`, or else the running code, is in a place where it could yield."""
    if co is NOTHING:
        return _core.why_cannot_suspend(_core.running()) is None
    if isinstance(_check(co, "isyieldable"), Main):
        return False
    return co.done or not co._fiber.no_yields


def close(co: Any = NOTHING, /, *_: Any) -> Result:
    """Unwind a suspended or dead coroutine.

    Returns `(True, None)`, or `(False, error value)` if a clean-up fails or, once, if the
    coroutine had died of an error.

    With no argument, as in Lua 5.5, unwind the running coroutine, through any `pcall`. Its resume
    then succeeds with no values.
    """
    if co is NOTHING:
        _close_running()
    if (state := status(_check(co, "close"))) in ("running", "normal"):
        raise LuaError(f"cannot close a {state} coroutine")
    if isinstance(co, Main):  # of a task that has ended
        return Result(True)
    fiber = co._fiber
    if fiber.failure is not None:
        return failed(_take_failure(co))
    try:
        with _core.NoYield(BOUNDARY, waits=False, fiber=fiber):
            Coroutine.close(co)  # which an attribute of that name cannot hide
    except Exception as exc:
        if not co.done:
            raise
        return failed(exc)
    return Result(True)


def _close_running() -> NoReturn:
    if _core.current() is None:
        raise LuaError("cannot close main thread")
    _core.running().begin_closing()
    _core.NoYield(BOUNDARY, waits=False).__enter__()  # for the rest of its life
    raise GeneratorExit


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
    fn, args = co._fiber.fn, co._fiber.args  # read once, as a close from another thread clears them
    if co.state is State.CREATED and fn is not None and args is not None:
        values = fit(fn, args + values, unwrap=True)
    return _core.resume_values(co, values)


def _take_failure(co: Coroutine[Any, Any, Any]) -> Any:
    failure = co._fiber.failure
    co._keep_failure(None)
    return failure
