"""`prefetch=n`: the consumer's side of a body that runs ahead, with one switch for each batch."""

from __future__ import annotations

import operator
import sys
from functools import cache
from types import new_class
from typing import TYPE_CHECKING, Any

from .._base import CoroutineError, report_unraisable
from .._core import RAISE, Signal, State, accelerated

if TYPE_CHECKING:
    from .generator import Generator

    _Base = Generator[Any, Any, Any]
else:
    _Base = object

_AT_REST = (State.SUSPENDED, State.DONE)


def check_prefetch(prefetch: Any) -> int:
    """Return the size of a batch."""
    if not hasattr(prefetch, "__index__"):
        raise TypeError(f"prefetch must be a whole number of items, not {prefetch!r}")
    if prefetch < 0:
        raise ValueError(f"prefetch must be 0 or more items, not {prefetch}")
    return min(operator.index(prefetch), sys.maxsize)


def begin_prefetching(generator: Generator[Any, Any, Any]) -> None:
    """Give a generator whose fiber has a batch the methods that go with it.

    Changing its class spares every other generator a test for each value.
    """
    generator.__class__ = _prefetching_class(type(generator))
    generator._items, generator._prefetched, generator._end = generator._fiber.batch, [], None


@cache
def _prefetching_class(kind: type) -> type:
    """Derive a class from `kind`, in which a user's own methods still come first."""
    if issubclass(kind, Prefetching):
        return kind
    ours = next(base for base in kind.__mro__ if base.__module__ == "stackful")
    bases = (Prefetching, kind) if kind is ours else (_Unannounced, kind, _prefetching_class(ours))
    names = {name: getattr(kind, name) for name in ("__module__", "__qualname__", "__doc__")}
    return new_class(kind.__name__, bases, exec_body=lambda body: body.update(names, __slots__=()))


class _Unannounced:
    """As a first base, this keeps the derived class from a user's `__init_subclass__`."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        pass


class Prefetching(_Base):
    """The methods of such a generator."""

    __slots__ = ()

    def __del__(self) -> None:
        end = getattr(self, "_end", None)  # a stand-in has none
        if end is not None and end.kind is RAISE:
            self._end = None
            report_unraisable(end.take(), self)

    def _refill(self) -> Any:
        """Return the next item, running the producer for a batch if need be."""
        ready, items = self._prefetched, self._items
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
        unwanted = self._fiber.closing or self._fiber.dropped
        if urgent or unwanted or not (self._items or self._prefetched):
            super()._settle(signal)
        elif self._end is None or signal.payload is not None:
            self._end = signal  # even if another thread has been told first that it is spent

    @property
    def done(self) -> bool:
        """Whether the producer has ended and all that it left has been taken."""
        return super().done and not (self._prefetched or self._items or self._end)

    def send(self, value: Any, /) -> Any:
        """Act as `next` for None. A value is refused: its `emit` has already returned."""
        if value is not None:
            raise CoroutineError(
                "cannot send a value to a prefetching generator, whose body has run ahead; "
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

    def close(self) -> Any:
        """Drop what is buffered and close the producer. Raise its error if it had failed."""
        try:
            value = super().close()
        finally:
            if self._fiber.status() is State.DONE:
                self._prefetched[:], self._items[:] = (), ()
        end, self._end = self._end, None
        if end is not None and end.kind is RAISE:
            super()._settle(end)
        return value
