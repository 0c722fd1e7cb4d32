"""Go's `range` over a function, `iter.Pull` and `iter.Pull2`, and the older `coro.New`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import MethodType, TracebackType
from typing import Any, NoReturn, TypeVar, overload

from ._base import CoroutineError, T, check_body, reraise
from ._core import Envelope, Face, Fiber, Handle, State, new_fiber, running, speed_up, yielder
from ._generators.generator import Generator, make_generator
from ._generators.pull import pass_emit
from ._generators.stop import Stop

__all__ = ["ErrCanceled", "coro_new", "iter_pull", "iter_pull2", "range_over"]

_K = TypeVar("_K")


class ErrCanceled(GeneratorExit):
    """Raised at the pending yield by the `cancel` of `coro_new`."""


def iter_pull(
    seq: Callable[[Callable[[T], bool]], object], /, *, thread: bool = False
) -> tuple[Callable[[], tuple[T | None, bool]], Callable[[], None]]:
    """Turn the push iterator `seq(yield_)` into a pair of functions, `next_` and `stop`.

    `next_()` gives `(v, True)` for each `yield_(v)`, then `(None, False)` for ever. `stop()`
    makes the pending `yield_` return False, and waits for `seq` to return.
    """
    pull = _Pull(seq, thread, "iter.Pull", _one, (None, False))
    return MethodType(_resume_plainly, pull), pull.stop


def iter_pull2(
    seq: Callable[[Callable[[_K, T], bool]], object], /, *, thread: bool = False
) -> tuple[Callable[[], tuple[_K | None, T | None, bool]], Callable[[], None]]:
    """Like `iter_pull`, for `yield_(k, v)`; `next_()` gives `(k, v, ok)`."""
    pull = _Pull(seq, thread, "iter.Pull2", _two, (None, None, False))
    return MethodType(_resume_plainly, pull), pull.stop


@overload
def range_over(
    seq: Callable[[Callable[[T], bool]], object], /
) -> AbstractContextManager[Iterator[T], None]: ...
@overload
def range_over(
    seq: Callable[[Callable[..., bool]], object], /
) -> AbstractContextManager[Iterator[Any], None]: ...
def range_over(seq: Callable[[Any], object], /) -> AbstractContextManager[Iterator[Any], None]:
    """Go's `for v := range seq`: a `with` block that gives an iterator of what `seq` yields.

    Leaving the block early, as by `break` or `return`, makes the pending `yield_` return False, and
    it is an error for `seq` to yield again. An error in the block is raised at the pending
    `yield_`, and goes on once `seq` has unwound. `yield_(k, v)` gives a tuple.
    """
    return _Range(seq)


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
    _thread_advice = "pass thread=True to use it from any thread"


class _Pull(_Routine):
    """The coroutine of `iter_pull` or `iter_pull2`. `end` is what `next_` gives after the end."""

    def __init__(
        self, seq: Any, thread: bool, label: str, item: Callable[..., Any], end: tuple[Any, ...]
    ) -> None:
        # As in Go, a nil seq fails only at the first next.
        origin = "None" if seq is None else check_body(seq, may_yield=True)
        face = Face(pass_emit, item=item, reply=True, ending=_Stopped(label), thread=thread)
        self._fiber = new_fiber(seq, (), origin, face)
        self._label, self._end = label, end

    def _settle(self, envelope: Envelope) -> Any:
        if envelope.is_error:
            reraise(envelope.take())
        self._raise_loss()
        return getattr(self, "_end", None)  # a dropped handle's stand-in has no `_end`

    def stop(self) -> None:
        # A `seq` that calls `stop` while it is being stopped, as in a `finally`, changes nothing.
        if not (self._fiber.closing and self._fiber in running().chain()):
            self.close()

    def _busy(self) -> Exception:
        return CoroutineError(
            f"{self._label}: next called again before yield; seq must not call its own next or "
            "stop, and can end itself by returning"
        )


@speed_up("resume")
def _resume_plainly(pull: _Pull, /) -> Any:
    """Run `seq` to its next yield. Bound to a pull, this is its `next_`."""
    return pull._end if pull._fiber.closing else pull._resume(None)


@speed_up("Go item")
def _one(v: Any = None, /) -> tuple[Any, bool]:
    return v, True


def _two(k: Any, v: Any, /) -> tuple[Any, Any, bool]:
    return k, v, True


class _Stopped(Stop):
    """Once the iterator has been stopped or has ended, its yield returns False."""

    advice_for_close = "have seq return when its yield gives False"

    def __init__(self, label: str) -> None:
        super().__init__(False)
        self._label = label

    def on_lost_item(self, fiber: Fiber, error: BaseException, /) -> Any:
        if isinstance(error, CoroutineError) and fiber.status() is State.DONE:
            return False
        if isinstance(error, CoroutineError) and fiber.status() is State.SUSPENDED:
            error.args = (f"{self._label}: yield called again before next; {error}",)
        if fiber.is_resumed_here():  # as in Go, a seq that recovers can go on
            raise error
        return super().on_lost_item(fiber, error)


class _Values(Generator[Any, Any, Any]):
    _thread_advice = "to use it from any thread, use iter_pull(seq, thread=True) instead"


class _Range:
    """The block of `range_over`."""

    def __init__(self, seq: Any) -> None:
        self._ending = _LoopEnd()
        face = Face(pass_emit, reply=True, ending=self._ending)
        fiber = new_fiber(seq, (), check_body(seq, may_yield=True), face)
        self._values = make_generator(fiber, seq, _Values.__new__(_Values))

    def __iter__(self) -> NoReturn:
        raise TypeError("range_over() gives a block; write `with range_over(seq) as values:`")

    def __enter__(self) -> Iterator[Any]:
        return self._values

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._ending.error = error
        try:
            self._values.close()
        finally:
            self._ending.error = None
        if error is not None:  # it was raised in `seq` too; take those frames off its traceback
            BaseException.with_traceback(error, traceback)


class _LoopEnd(Stop):
    """Tells `seq` once that its loop has ended, and refuses any later yield."""

    def __init__(self) -> None:
        super().__init__(False, "loop")
        self.error: BaseException | None = None  # what ended the loop's block
        self._told = False

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        if not self._told:
            self._told = True
            return False if self.error is None else reraise(self.error)
        after = "loop body panic" if self.error else "function for loop body returned false"
        refusal = CoroutineError(
            f"range function continued iteration after {after}; "
            "seq must return when yield_ gives False, and let the loop's errors through"
        )
        self.remember(refusal)  # in case `seq` swallows it
        raise refusal

    def _without_stop(self, error: BaseException | None) -> BaseException | None:
        return None if error is self.error else error


class _Coro(_Routine):
    """The coroutine of `coro_new`."""

    def __init__(self, f: Any, thread: bool) -> None:
        face = Face(lambda fiber: (None, yielder(fiber)), thread=thread)
        self._fiber = new_fiber(f, (), check_body(f, may_yield=True), face)

    def _first_arguments(self, value: Any) -> tuple[Any, ...]:
        return value, yielder(self._fiber)

    def _settle(self, envelope: Envelope) -> Envelope:
        """Pass on the envelope of a return, by which `resume` tells it from a yield."""
        if envelope.is_error:
            reraise(envelope.take())
        return envelope

    def resume(self, v: Any = None, /) -> tuple[Any, bool]:
        out = self._resume(v)
        return (out.take(), False) if type(out) is Envelope else (out, True)

    def cancel(self) -> None:
        canceled = ErrCanceled("coroutine canceled")
        try:
            self._throw(Envelope.raising(canceled))
        except ErrCanceled as error:
            if error is not canceled:
                raise
        finally:
            del canceled  # its traceback owns this frame
