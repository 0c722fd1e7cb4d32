"""`pull`: turn a function that pushes to a callback into an iterator."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from .._base import NOTHING, check_body
from .._core import Fiber, ThreadedFiber, emitter, yield_named
from .generator import Generator
from .prefetch import Prefetching

T = TypeVar("T")


def pull(
    push: Callable[[Callable[..., Any]], T],
    /,
    *,
    item: Callable[..., Any] | None = None,
    reply: Any = None,
    stop: Any = ...,
    prefetch: int = 0,
    thread: bool = False,
) -> Generator[Any, Any, T]:
    """Return a `Generator` that calls `push(emit)`, and yields an item for each `emit(...)`.

    :param item: Makes the item from the callback's arguments, inside the callback. Without it,
        one argument is the item, none gives None, and several give a tuple.
    :param reply: What `emit` returns after `next`. After `send(v)` it returns `v`.
    :param stop: What `emit` returns once the pull is closed, or raises if it is an exception.
        Without it, `emit` raises `GeneratorExit`. Either way it never suspends again.
    :param prefetch: How many items the producer may run ahead, to save switches.
    :param thread: Run `push` on a thread of its own; any thread may then call `next` or `emit`.
    """
    if item is not None and not callable(item):
        raise TypeError(f"item must be a function that makes an item, not {type(item).__name__}")
    if not hasattr(prefetch, "__index__"):
        raise TypeError(f"prefetch must be a whole number of items, not {prefetch!r}")
    if prefetch < 0:
        raise ValueError(f"prefetch must be 0 or more items, not {prefetch}")
    fiber = (ThreadedFiber if thread else Fiber)(push, None, check_body(push))
    fiber.item, fiber.reply, fiber.ending = item, reply, Stop(stop)
    made: Generator[Any, Any, T]
    if prefetch:
        made = Prefetching(fiber, min(operator.index(prefetch), sys.maxsize))
    else:
        made = Generator.__new__(Generator)
        made._fiber = fiber
        fiber.args = _arguments
    return made


def _arguments(fiber: Fiber) -> tuple[Any, ...]:
    """Make the body's argument. Made any sooner, it would put an unstarted fiber in a cycle."""
    if fiber.item is not None:
        fiber.divert = partial(_emit_item, fiber)
    return (emitter(fiber),)


def _emit_item(fiber: Fiber, /, *args: Any, **kwargs: Any) -> Any:
    return yield_named(fiber, fiber.item(*args, **kwargs))


class Stop:
    """How a closed pull answers its producer, and what it makes of the producer's end."""

    __slots__ = ("_noun", "_stop")

    def __init__(self, stop: Any = ..., noun: str = "pull") -> None:
        self._stop = stop
        self._noun = noun

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Answer a callback without suspending."""
        stop = self._stop
        if stop is ...:
            raise GeneratorExit
        if isinstance(stop, BaseException):
            raise stop.with_traceback(None)
        if isinstance(stop, type) and issubclass(stop, BaseException):
            raise stop
        return stop

    def review(self, fiber: Fiber) -> None:
        """Absorb the stop itself, and the result of a producer that swallowed a hard one."""
        stop, error = self._stop, fiber.failure
        if isinstance(stop, BaseException):
            stop.with_traceback(None)  # it would keep the producer's frames
        if stop is ...:
            fiber.result = NOTHING
        absorbed = stop if isinstance(stop, type) and issubclass(stop, BaseException) else ()
        if error is stop or isinstance(error, (GeneratorExit, absorbed)):
            fiber.failure = None
        elif error is not None:
            with suppress(AttributeError, TypeError):  # its class may be frozen
                error.add_note(f"This was raised while the {self._noun} was closing.")
