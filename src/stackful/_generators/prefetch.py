"""`prefetch=n`: the consumer's side of a body that runs ahead, with one switch for each batch."""

import operator
import sys
from functools import cache
from types import new_class
from typing import TYPE_CHECKING, Any

from .._base import CoroutineError, report_unraisable
from .._core import SENT_AHEAD, Envelope, GeneratorHandle, State, accelerated


def check_prefetch(prefetch: Any) -> int:
    """Return the size of a batch."""
    if not hasattr(prefetch, "__index__"):
        raise TypeError(f"prefetch must be a whole number of items, not {prefetch!r}")
    if prefetch < 0:
        raise ValueError(f"prefetch must be 0 or more items, not {prefetch}")
    return min(operator.index(prefetch), sys.maxsize)


def begin_prefetching(generator: Any) -> None:
    """Give a generator whose fiber has a batch the methods that go with it.

    Changing its class spares every other generator a test for each value.
    """
    generator.__class__ = _prefetching_class(generator.__class__)
    generator._items = generator._fiber.batch
    generator._prefetched = []
    generator._end = None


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
    """As a first base, this stops a user's `__init_subclass__` from seeing our derived class."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        """Do not pass the call on to the other bases."""


class Prefetching(GeneratorHandle):
    """The methods that `begin_prefetching` adds to a generator.

    The body appends to `_items`. Once it has stopped, they move in reverse to `_prefetched`, from
    which `next` pops them.
    """

    if not TYPE_CHECKING:  # `Generator` has the slots
        __slots__ = ()

    _items: Any  # the batch that the body fills ...
    _end: Envelope | None  # ... and the body's end, which is due after the items before it

    def __del__(self) -> None:
        end = getattr(self, "_end", None)  # a dropped handle's stand-in has no `_end`
        if end is not None:
            self._end = None
            error = end.take() if end.is_error else self._fiber.take_loss()
            if error is not None:
                report_unraisable(error, self)

    def _refill(self) -> Any:
        """Return the next item, running the producer for a batch if need be."""
        ready, items = self._prefetched, self._items
        while True:
            try:
                return ready.pop()
            except IndexError:
                pass
            if items and self._may_take_batch():
                ready[:], items[:] = items[::-1], ()
            elif (end := self._end) is not None:
                self._end = None
                return super()._settle(end)
            else:
                self._resume(None)

    if not accelerated:
        __next__ = _refill

    def _may_take_batch(self) -> bool:
        """Tell whether the body has stopped adding to it. If not, a resume will be refused."""
        state = self._fiber.status()
        return state is State.DONE or (state is State.SUSPENDED and self._fiber.is_resumed_here())

    def _settle(self, envelope: Envelope) -> Any:
        """Hold back the body's return or error until the items before it have been taken."""
        # Control-C and cancellation are meant for now, and cannot wait behind the items.
        urgent = envelope.is_error and not isinstance(envelope.payload, Exception)
        unwanted = self._fiber.closing or self._fiber.dropped
        if urgent or unwanted or not (self._items or self._prefetched):
            return super()._settle(envelope)
        self._end = envelope

    def _status(self) -> State:
        """It is not done until all that the producer left has been taken."""
        state = super()._status()
        if state is not State.DONE or not hasattr(self, "_end"):
            return state
        return State.SUSPENDED if self._prefetched or self._items or self._end else state

    def send(self, value: Any, /) -> Any:
        """Act as `next` for None. A value is refused: its `emit` has already returned."""
        if value is not None:
            raise CoroutineError(SENT_AHEAD)
        return next(self)

    def _throw(self, envelope: Envelope) -> Any:
        """Throw at the producer's pending `emit`. An error that ends it drops the buffer."""
        if self._fiber.status() is State.DONE:
            self.close()
        super()._throw(envelope)
        if self._end is not None and self._end.is_error:
            self.close()
        return self._refill()

    def close(self) -> Any:
        """Drop what is buffered and close the producer. Raise its error if it had failed."""
        try:
            if self._end is not None and self._end.is_error:
                super()._settle(self._end)
            return super().close()
        finally:
            if self._fiber.status() is State.DONE:
                self._end = None
                self._prefetched.clear()
                self._items.clear()
