"""Go's `iter.Pull` and `iter.Pull2`, and the `coro.New` that they grew from."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ._base import CoroutineError, check_body, reraise
from ._core import (
    RAISE,
    Face,
    Fiber,
    Handle,
    Signal,
    State,
    item_or,
    new_fiber,
    resume_or,
    running,
    yield_named,
)
from ._generators.pull import Stop, pass_emit

__all__ = ["ErrCanceled", "coro_new", "iter_pull", "iter_pull2"]

_K = TypeVar("_K")
_V = TypeVar("_V")


class ErrCanceled(GeneratorExit):
    """Raised at the pending yield by the `cancel` of `coro_new`."""


def iter_pull(
    seq: Callable[[Callable[[_V], bool]], object], /, *, thread: bool = False
) -> tuple[Callable[[], tuple[_V | None, bool]], Callable[[], None]]:
    """Turn the push iterator `seq(yield_)` into a pair of functions, `next_` and `stop`.

    `next_()` gives `(v, True)` for each `yield_(v)`, then `(None, False)` for ever. `stop()`
    makes the pending `yield_` return False, and waits for `seq` to return.
    """
    pull = _Pull(seq, thread, "iter.Pull", item_or(_one, 1, True), (None, False))
    return resume_or(_Pull.next, pull), pull.stop


def iter_pull2(
    seq: Callable[[Callable[[_K, _V], bool]], object], /, *, thread: bool = False
) -> tuple[Callable[[], tuple[_K | None, _V | None, bool]], Callable[[], None]]:
    """Like `iter_pull`, for `yield_(k, v)`; `next_()` gives `(k, v, ok)`."""
    pull = _Pull(seq, thread, "iter.Pull2", item_or(_two, 2, True), (None, None, False))
    return resume_or(_Pull.next, pull), pull.stop


def coro_new(
    f: Callable[[Any, Callable[[Any], Any]], Any], /, *, thread: bool = False
) -> tuple[Callable[..., tuple[Any, bool]], Callable[[], None]]:
    """Make a coroutine of `f(first, yield_)`, and return its `resume` and `cancel`.

    `resume(v)` gives `(out, True)` at a yield, `(result, False)` at the end, and from then on
    `(None, False)`. `cancel()` raises `ErrCanceled` at the pending yield.
    """
    coro = _Coro(f, thread)
    return coro.resume, coro.cancel


class _Routine(Handle):
    __slots__ = ()

    _thread_advice = "pass thread=True to use it from any thread"


class _Pull(_Routine):
    __slots__ = ("_end", "_label")

    def __init__(
        self, seq: Any, thread: bool, label: str, item: Callable[..., Any], end: tuple[Any, ...]
    ) -> None:
        # As in Go, a nil seq fails only at the first next.
        origin = "None" if seq is None else check_body(seq)
        face = Face(pass_emit, item=item, reply=True, ending=_Stopped(label), thread=thread)
        self._fiber = new_fiber(seq, (), origin, face)
        self._label, self._end = label, end

    def next(self) -> Any:
        return self._end if self._fiber.closing else self._resume(None)

    def _settle(self, signal: Signal) -> Any:
        if signal.kind is RAISE:
            reraise(signal.take())
        return getattr(self, "_end", None)  # a stand-in has none

    def stop(self) -> None:
        if not (self._fiber.closing and self._fiber in running().chain()):
            self.close()

    def _busy(self) -> Exception:
        return CoroutineError(
            f"{self._label}: next called again before yield; seq must not call its own next or "
            "stop, and can end itself by returning"
        )


def _one(v: Any = None, /) -> tuple[Any, bool]:
    return v, True


def _two(k: Any, v: Any, /) -> tuple[Any, Any, bool]:
    return k, v, True


class _Stopped(Stop):
    """Once the iterator has been stopped or has ended, its yield returns False."""

    __slots__ = ("_label",)

    def __init__(self, label: str) -> None:
        super().__init__(False)
        self._label = label

    def failed(self, fiber: Fiber, error: Exception, /) -> Any:
        if isinstance(error, CoroutineError) and fiber.status() is State.DONE:
            return False
        if isinstance(error, CoroutineError) and fiber.status() is State.SUSPENDED:
            error.args = (f"{self._label}: yield called again before next; {error}",)
        if fiber.is_resumed_here():  # as in Go, a seq that recovers can go on
            raise error
        return super().failed(fiber, error)


class _End:
    """What a resume returns in place of a value when the body has ended."""

    __slots__ = ("result",)

    def __init__(self, result: Any) -> None:
        self.result = result


class _Coro(_Routine):
    __slots__ = ("_first",)

    def __init__(self, f: Any, thread: bool) -> None:
        first: list[Any] = []  # apart from `self`, which the fiber must not keep alive

        def arguments(fiber: Fiber) -> tuple[Any, ...]:
            return first.pop() if first else None, partial(yield_named, fiber)

        self._fiber = new_fiber(f, (), check_body(f), Face(arguments, thread=thread))
        self._first = first

    def _take_first(self, value: Any) -> None:
        self._first[:] = [value]

    def _settle(self, signal: Signal) -> _End:
        if signal.kind is RAISE:
            reraise(signal.take())
        return _End(signal.take())

    def resume(self, v: Any = None, /) -> tuple[Any, bool]:
        out = self._resume(v)
        return (out.result, False) if type(out) is _End else (out, True)

    def cancel(self) -> None:
        canceled = ErrCanceled("coroutine canceled")
        try:
            self._throw(Signal(RAISE, canceled))
        except ErrCanceled as error:
            if error is not canceled:
                raise
        finally:
            del canceled  # its traceback owns this frame
