"""`pull(prefetch=n)`: a producer that runs ahead, with one switch for each batch."""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

from .._base import CoroutineError, positional, report_unraisable
from .._core import (
    RAISE,
    SPENT,
    Fiber,
    Signal,
    State,
    ThreadedFiber,
    accelerated,
    emitter,
    obstacle,
    yield_named,
)
from .generator import Generator

T = TypeVar("T")

_AT_REST = (State.SUSPENDED, State.DONE)


class _Batch:
    """The producer's side. The C twin does the work of `add` for all but a batch's last item."""

    __slots__ = ("items", "lock", "room")

    def __init__(self, room: int, thread: bool) -> None:
        self.items: list[Any] = []
        self.room = room
        self.lock: AbstractContextManager[object] = threading.Lock() if thread else nullcontext()

    def arguments(self, fiber: Fiber) -> tuple[Any, ...]:
        fiber.divert = partial(self.add, fiber)
        if fiber.item is None:
            fiber.batch, fiber.room = self.items, self.room
        return (emitter(fiber),)

    def add(self, fiber: Fiber, /, *args: Any, **kwargs: Any) -> Any:
        if reason := obstacle(fiber):
            raise CoroutineError(f"cannot yield: {reason}")
        if isinstance(fiber, ThreadedFiber):
            fiber.check_emitter()
        value = (fiber.item or positional)(*args, **kwargs)
        with self.lock:
            if fiber.closing and fiber.ending:  # it closed while this thread waited its turn
                return fiber.ending.refuse()
            self.items.append(value)
            return fiber.reply if len(self.items) < self.room else yield_named(fiber)


class Prefetching(Generator[Any, Any, T]):
    """The consumer's side."""

    __slots__ = ("_end", "_items")

    def __init__(self, fiber: Fiber, room: int) -> None:
        batch = _Batch(room, isinstance(fiber, ThreadedFiber))
        fiber.args = batch.arguments
        self._fiber, self._items, self._ready = fiber, batch.items, []
        self._end: Signal | None = None  # the producer's end, due after the items before it

    def __del__(self) -> None:
        end = getattr(self, "_end", None)  # a stand-in has none
        if end is not None and end.kind is RAISE:
            self._end = None
            report_unraisable(end.take(), self)

    def _refill(self) -> Any:
        """Return the next item, running the producer for a batch if need be."""
        ready, items = self._ready, self._items
        while not ready:
            if items and self._fiber.status() in _AT_REST:
                ready[:0], items[:] = items[::-1], ()
            elif (end := self._end) is not None:
                self._end = None
                return super()._settle(end)
            else:
                self._resume(None)
        return ready.pop()

    if not accelerated:
        __next__ = _refill

    def _settle(self, signal: Signal) -> None:
        # Control-C and cancellation are meant for now, and cannot wait behind the items.
        urgent = signal.kind is RAISE and not isinstance(signal.payload, Exception)
        if urgent or self._fiber.closing or self._fiber.dropped or not (self._items or self._ready):
            super()._settle(signal)
        elif signal.kind is not SPENT:
            self._end = signal

    @property
    def done(self) -> bool:
        """Whether the producer has ended and all that it left has been taken."""
        return super().done and not (self._ready or self._items or self._end)

    def send(self, value: Any, /) -> Any:
        """Act as `next` for None. A value is refused: its `emit` has already returned."""
        if value is not None:
            raise CoroutineError(
                "cannot send a value to a prefetching pull, whose producer has run ahead; "
                "use prefetch=0"
            )
        return next(self)

    def _throw(self, signal: Signal) -> Any:
        """Throw at the producer's pending `emit`. An error that ends it drops the buffer."""
        if self._fiber.status() is State.DONE:
            self.close()
        super()._throw(signal)
        if self._end is not None and self._end.kind is RAISE:
            self.close()
        return self._refill()

    def close(self) -> T | None:  # type: ignore[override]
        """Drop what is buffered and close the producer. Raise its error if it had failed."""
        try:
            value: T | None = super().close()
        finally:
            if self._fiber.status() is State.DONE:
                self._ready[:], self._items[:] = (), ()
        end, self._end = self._end, None
        if end is not None and end.kind is RAISE:
            super()._settle(end)
        return value
