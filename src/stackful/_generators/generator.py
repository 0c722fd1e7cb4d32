"""`Generator`: the protocol of PEP 342 and 479, and PEP 380's `yield_from`."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections import abc
from collections.abc import Callable, Iterable
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple, overload

from .._base import CoroutineError, R, S, Y, check_body, make_exception, report_unraisable, reraise
from .._core import (
    RAISE,
    Fiber,
    Handle,
    Iterating,
    Signal,
    State,
    ThreadedFiber,
    obstacle,
    running,
    yield_,
)

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Generator(Iterating, Handle, abc.Generator[Y, S, R]):  # type: ignore[misc]
    """A generator whose body, `fn(*args)`, is a plain function that calls `yield_`.

    It has a native generator's protocol, results and errors. It is closed on leaving a `with`
    block, or when the last reference to it is dropped.

    With `thread=True` the body runs on a daemon thread of its own, in strict turns with
    whichever thread resumes it.
    """

    __slots__ = ()
    __module__ = "stackful"

    _noun = "generator"
    _thread_advice = "pass thread=True to use it from any thread"

    def __init__(self, fn: Callable[[*Ts], R], /, *args: *Ts, thread: bool = False) -> None:
        self._fiber = (ThreadedFiber if thread else Fiber)(fn, args, check_body(fn))

    if TYPE_CHECKING:

        def __next__(self) -> Y: ...  # type: ignore[override]

        def send(self, value: S, /) -> Y: ...

        def close(self) -> R | None: ...  # type: ignore[override]

    def throw(self, /, *args: Any) -> Y:
        """Raise an exception at the pending yield, and return the next value yielded."""
        if not 1 <= len(args) <= 3:
            limit = "at most 3 arguments" if args else "at least 1 argument"
            raise TypeError(f"throw expected {limit}, got {len(args)}")
        if len(args) > 1 and sys.version_info >= (3, 12):
            warnings.warn(
                "the (type, exc, tb) signature of throw() is deprecated, "
                "use the single-arg signature instead.",
                DeprecationWarning,
                stacklevel=2,
            )
        signal = Signal(RAISE, _delegated(self.gi_yieldfrom, args) or make_exception(*args))
        del args  # the error's traceback will own this frame
        if sys.version_info < (3, 12) and self._fiber.status() is State.CREATED:
            signal.payload = self._translate(signal.payload)
        value: Y = self._throw(signal)
        return value

    def result(self) -> R:
        """Return the body's return value. It is an error if the body has not returned."""
        value: R = self._result()
        return value

    @property
    def gi_running(self) -> bool:
        """Whether the body is executing, or has resumed what is."""
        return self._fiber.status() in (State.RUNNING, State.WAITING)

    @property
    def gi_suspended(self) -> bool:
        """Whether the body is stopped at a yield."""
        return self._fiber.status() is State.SUSPENDED

    @property
    def gi_code(self) -> CodeType:
        """The code of the body."""
        origin = self._fiber.origin
        return _placeholder.__code__ if isinstance(origin, str) else origin

    @property
    def gi_frame(self) -> FrameType | None:
        """The body's outermost frame: a placeholder before the start, and None at the end."""
        if self._fiber.status() is State.DONE:
            return None
        return next(iter(self._fiber.frames()), _UNSTARTED.gi_frame)

    @property
    def gi_yieldfrom(self) -> Any:
        """The iterator of the `yield_from` that the body is suspended in, or None."""
        return self._fiber.delegate if self.gi_suspended else None

    def _settle(self, signal: Signal) -> Any:
        if signal.kind is RAISE:
            reraise(signal.take())
        if signal.payload is None:
            raise StopIteration
        raise StopIteration(signal.take())

    def _busy(self) -> Exception:
        return ValueError("generator already executing")

    @staticmethod
    def _translate(error: BaseException) -> BaseException:
        if not isinstance(error, StopIteration):
            return error
        replacement = RuntimeError("generator raised StopIteration")
        replacement.__context__ = replacement.__cause__ = error
        return replacement


def _placeholder() -> Any:
    yield


_UNSTARTED = _placeholder()


class _Delegated(BaseException):
    """Carries the arguments of `throw`, unchecked, to the `yield_from` that passes them on."""


def _delegated(delegate: Any, args: tuple[Any, ...]) -> _Delegated | None:
    kind = args[0] if isinstance(args[0], type) else type(args[0])
    if delegate is None or issubclass(kind, GeneratorExit):
        return None
    throw = getattr(delegate, "throw", None)
    return None if throw is None else _Delegated(throw, args)


@overload
def yield_from(iterable: abc.Generator[Any, Any, T], /) -> T: ...
@overload
def yield_from(iterable: Iterable[Any], /) -> Any: ...
def yield_from(iterable: Iterable[Any], /) -> Any:
    """Yield all that `iterable` does and return its result, as `yield from` would.

    `send`, `throw` and `close` pass through to it.
    """
    if inspect.iscoroutine(iterable):
        raise TypeError("cannot 'yield from' a coroutine object in a non-coroutine generator")
    fiber = running()
    if reason := obstacle(fiber):
        raise CoroutineError(f"cannot yield: {reason}")
    delegate: Any = iter(iterable)
    step: Any = next
    args: Any = (delegate,)
    try:
        while True:
            try:
                item = [step(*args)]
            except StopIteration as stop:
                return stop.value
            # The delegate runs outside these handlers, so as not to see their exception.
            try:
                fiber.delegate, args = delegate, None
                sent = yield_(item.pop())
            except _Delegated as thrown:
                step, args = thrown.args
            except BaseException as error:
                step, args = _interrupt, (delegate, error)
            else:
                if fiber.closing and fiber.ending is not None:  # a pull's soft stop
                    getattr(delegate, "close", int)()
                    return None
                step, args = (
                    (next, (delegate,)) if sent is fiber.reply else (delegate.send, (sent,))
                )
            finally:
                fiber.delegate = sent = None
            if step is _interrupt and sys.version_info < (3, 12) and not _takes(*args):
                step(*args)  # before 3.12, a StopIteration from here is not the result
    finally:
        args = None


def _takes(delegate: Any, error: BaseException) -> bool:
    return not isinstance(error, GeneratorExit) and hasattr(delegate, "throw")


def _interrupt(delegate: Any, error: BaseException) -> Any:
    """Pass on an exception that arrived at the yield."""
    try:
        if _takes(delegate, error):
            return delegate.throw(error)
        if isinstance(error, GeneratorExit):
            try:
                close = getattr(delegate, "close", None)
            except Exception as failure:
                report_unraisable(failure, delegate)
            else:
                if close is not None:
                    close()
        reraise(error)
    finally:
        del error
