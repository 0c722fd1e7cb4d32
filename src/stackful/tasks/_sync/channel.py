"""Channels."""

from __future__ import annotations

import enum
import math
from collections import deque
from typing import Any, Final, Generic, Self

from ..._base import NOTHING, Closing, T, uninterruptible
from .._kernel import Queue, Runner, Waiter, begin_wait
from .sources import ChannelClosed, LoopBound, WouldBlock


class _Closed(enum.Enum):
    CLOSED = "closed"

    def __repr__(self) -> str:
        return "CLOSED"


CLOSED: Final = _Closed.CLOSED
"""What `select` gives as the value of a channel that has ended."""

END: Final[Any] = object()  # marks the end inside the library, since CLOSED may be sent as an item


@uninterruptible
class Channel(LoopBound, Closing, Generic[T]):
    """A queue between tasks, first in and first out. A `with` block closes it at the end.

    :param capacity: How many items it holds before senders wait: 0, a whole number or
        `math.inf`. With 0, a send finishes only as a receive takes the item.
    """

    def __init__(self, capacity: float = 0) -> None:
        if not isinstance(capacity, int) and capacity != math.inf:
            raise TypeError(f"capacity must be a whole number or math.inf, not {capacity!r}")
        if capacity < 0:
            raise ValueError(f"capacity must be 0 or more, not {capacity}")
        super().__init__()
        self._capacity = capacity
        self._closed = False
        self._items: deque[T] = deque()
        self._senders = Queue()  # and `_waiters` holds the receivers

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<Channel {len(self._items)}/{self._capacity}{state} at {id(self):#x}>"

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.receive()
        except ChannelClosed:
            raise StopIteration from None

    def send(self, value: T) -> None:
        """Send `value`, waiting for room or for a receiver."""
        runner = begin_wait(self)
        if not self._offer(value):
            runner.reusable_waiter.park(self._senders, "a send on", self, value)

    def send_nowait(self, value: T) -> None:
        """Send `value`, or raise `WouldBlock`."""
        self._check_thread()
        if not self._offer(value):
            raise WouldBlock("the channel has no room and no receiver; send() would wait")

    def receive(self) -> T:
        """Return the next item, waiting for one."""
        runner = begin_wait(self)
        value: T = self._take()
        if value is NOTHING:
            value = runner.reusable_waiter.park(self._waiters, "a receive from", self)
        if value is END:
            raise ChannelClosed("the channel is closed and empty")
        return value

    def receive_nowait(self) -> T:
        """Return the next item, or raise `WouldBlock`."""
        self._check_thread()
        value: T = self._take()
        if value is NOTHING:
            raise WouldBlock("the channel is empty; receive() would wait")
        if value is END:
            raise ChannelClosed("the channel is closed and empty")
        return value

    def sending(self, value: T) -> Sending:
        """Return a source for `select` that sends `value` if it wins."""
        return Sending(self, value)

    def close(self) -> None:
        """End it. Buffered items can still be received; waiting senders get `ChannelClosed`."""
        self._check_thread()
        self._closed = True
        self._waiters.wake_all(END)
        while self._senders:
            next(iter(self._senders)).fail(ChannelClosed("the channel closed before the send"))

    def _offer(self, value: T) -> bool:
        """Send `value` if that needs no wait, and tell whether it was sent."""
        if self._closed:
            raise ChannelClosed("cannot send on a closed channel")
        if self._waiters:
            self._waiters.wake_first(value)
        elif len(self._items) < self._capacity:
            self._items.append(value)
        else:
            return False
        return True

    def _take(self) -> Any:
        """Return the next item without waiting: NOTHING if there is none yet, END if closed."""
        if self._items:
            if self._senders:
                self._items.append(self._senders.wake_first())
            return self._items.popleft()
        if self._senders:
            return self._senders.wake_first()
        return END if self._closed else NOTHING

    def _poll(self, runner: Runner) -> Any:
        if self._engine is not runner.engine:
            self._bind(runner.engine)
        return self._take()


class Sending:
    """A send that `select` may choose."""

    def __init__(self, channel: Channel[Any], value: object) -> None:
        self._channel, self._value = channel, value

    def __repr__(self) -> str:
        return f"{self._channel!r}.sending(...)"

    def _poll(self, runner: Runner) -> Any:
        self._channel._bind(runner.engine)
        return None if self._channel._offer(self._value) else NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        waiter.join(self._channel._senders, self, self._value)
