"""Go's `iter.Pull` and `iter.Pull2`, and the `coro.New` that they grew from."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ._base import CoroutineError, check_body, reraise
from ._core import RAISE, Fiber, Handle, Signal, State, ThreadedFiber, running, yield_named
from ._generators.pull import Stop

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
    pull = _Pull(seq, thread, "iter.Pull", _yield_one)
    return partial(pull.next, (None, False)), pull.stop


def iter_pull2(
    seq: Callable[[Callable[[_K, _V], bool]], object], /, *, thread: bool = False
) -> tuple[Callable[[], tuple[_K | None, _V | None, bool]], Callable[[], None]]:
    """Like `iter_pull`, for `yield_(k, v)`; `next_()` gives `(k, v, ok)`."""
    pull = _Pull(seq, thread, "iter.Pull2", _yield_two)
    return partial(pull.next, (None, None, False)), pull.stop


def coro_new(
    f: Callable[[Any, Callable[[Any], Any]], Any], /, *, thread: bool = False
) -> tuple[Callable[..., tuple[Any, bool]], Callable[[], None]]:
    """Make a coroutine of `f(first, yield_)`, and return its `resume` and `cancel`.

    `resume(v)` gives `(out, True)` at a yield, `(result, False)` at the end, and from then on
    `(None, False)`. `cancel()` raises `ErrCanceled` at the pending yield.
    """
    coro = _Coro(f, thread)
    return coro.resume, coro.cancel


class _End:
    """What a resume returns in place of a value when the body has ended."""

    __slots__ = ("result",)

    def __init__(self, result: Any) -> None:
        self.result = result


class _Routine(Handle):
    __slots__ = ()

    _thread_advice = "pass thread=True to use it from any thread"

    def _settle(self, signal: Signal) -> _End:
        if signal.kind is RAISE:
            reraise(signal.take())
        return _End(signal.take())


class _Pull(_Routine):
    __slots__ = ("_label",)

    def __init__(self, seq: Any, thread: bool, label: str, yield_: Callable[..., bool]) -> None:
        def arguments(fiber: Fiber) -> tuple[Any, ...]:
            fiber.divert = partial(yield_, fiber, label)
            return (fiber.divert,)

        # As in Go, a nil seq fails only at the first next.
        origin = "None" if seq is None else check_body(seq)
        self._fiber = (ThreadedFiber if thread else Fiber)(seq, arguments, origin)
        self._fiber.reply, self._fiber.ending = True, Stop(False)
        self._label = label

    def next(self, end: tuple[Any, ...], /) -> Any:
        answer = end if self._fiber.closing else self._resume(None)
        return end if type(answer) is _End else answer

    def stop(self) -> None:
        if not (self._fiber.closing and self._fiber in running().chain()):
            self.close()

    def _busy(self) -> Exception:
        return CoroutineError(
            f"{self._label}: next called again before yield; seq must not call its own next or "
            "stop, and can end itself by returning"
        )


def _yield_one(fiber: Fiber, label: str, v: Any = None, /) -> bool:
    return _offer(fiber, label, (v, True))


def _yield_two(fiber: Fiber, label: str, k: Any, v: Any, /) -> bool:
    return _offer(fiber, label, (k, v, True))


def _offer(fiber: Fiber, label: str, answer: tuple[Any, ...]) -> bool:
    if fiber.closing or fiber.status() is State.DONE:
        return False
    try:
        return bool(yield_named(fiber, answer))
    except CoroutineError as refusal:
        if fiber.status() is not State.SUSPENDED:
            raise
        raise CoroutineError(f"{label}: yield called again before next; {refusal}") from None


class _Coro(_Routine):
    __slots__ = ()

    def __init__(self, f: Any, thread: bool) -> None:
        self._fiber = (ThreadedFiber if thread else Fiber)(f, None, check_body(f))
        self._take_first(None)

    def _take_first(self, value: Any) -> None:
        self._fiber.args = lambda fiber: (value, partial(yield_named, fiber))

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
