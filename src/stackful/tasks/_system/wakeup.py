"""The process's one *wakeup descriptor*, to which Python writes the number of each signal.

That wakes a loop which is asleep. On Unix it is also how the handlers of a loop's
`add_signal_handler` hear of a signal. Windows has no such handlers. But there no signal interrupts
a sleep, and asyncio's loop takes the descriptor as it is made, and clears it as it closes.
"""

import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final

from ..._base import T
from .._asyncio.private import Loop, handled_signals, wakeup_descriptor
from .interrupts import on_main_thread

LOOPS_HAVE_HANDLERS: Final = sys.platform != "win32"

_set_descriptor: Final = partial(signal.set_wakeup_fd, warn_on_full_buffer=False)


def _give_back(own: int, earlier: int) -> None:
    """Put the `earlier` descriptor back in place of our `own`, unless someone has set another."""
    with suppress(OSError, ValueError):  # its owner has closed it meanwhile
        latest = _set_descriptor(-1)
        _set_descriptor(earlier if latest == own else latest)


def keeping_wakeup(make_or_close: Callable[[], T]) -> T:
    """Make or close an asyncio loop, and leave the descriptor as it was."""
    if LOOPS_HAVE_HANDLERS or not on_main_thread():
        return make_or_close()
    earlier = _set_descriptor(-1)
    try:
        return make_or_close()
    finally:
        with suppress(OSError, ValueError):  # it was the closing loop's own
            _set_descriptor(earlier)


class Wakeup:
    """Has a signal wake a loop of ours, even if it lands on another thread or before the poll."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._earlier = loop, -1
        self._own = wakeup_descriptor(loop) if on_main_thread() else None

    def listen(self) -> None:
        """Take the descriptor, unless someone else needs the numbers."""
        if self._own is not None and (earlier := _set_descriptor(self._own)) != self._own:
            if earlier != -1 and LOOPS_HAVE_HANDLERS:
                _set_descriptor(earlier)
            else:
                self._earlier = earlier

    def stop(self, *, forked: bool = False) -> None:
        """Give the descriptor back, unless the loop has handlers, which need it between waits."""
        if self._own is not None and (forked or not handled_signals(self._loop)):
            _give_back(self._own, self._earlier)
            self._earlier = -1


class WakeupFilter:
    """Takes the descriptor to keep some signals from a loop's handlers, and passes on the rest."""

    def __init__(self, loop: Loop | None, is_taken: Callable[[int], bool]) -> None:
        self._loop, self._is_taken, self._process = loop, is_taken, os.getpid()
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._theirs = _set_descriptor(self._writer.fileno())
        if loop is not None:
            loop.add_reader(self._reader.fileno(), self.pass_on)

    def pass_on(self) -> None:
        """Forward the signals that have come so far, except for those that have been taken."""
        with suppress(OSError):  # there are no more, or their loop has closed
            while self._process == os.getpid():
                numbers = self._reader.recv(4096)
                os.write(self._theirs, bytes(n for n in numbers if not self._is_taken(n)))

    def close(self) -> None:
        """Give the descriptor back, pass on the last numbers, and close the sockets."""
        _give_back(self._writer.fileno(), self._theirs)
        self.pass_on()
        if self._loop is not None and not self._loop.is_closed() and self._process == os.getpid():
            self._loop.remove_reader(self._reader.fileno())
        self._reader.close()
        self._writer.close()
