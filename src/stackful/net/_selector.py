"""The one thread that watches sockets for the loops that cannot, as Windows' default one cannot."""

import asyncio
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Final, TypeAlias

from .._base import uninterruptible
from ._system import READ, WRITE, select_many

Loop: TypeAlias = asyncio.AbstractEventLoop
Key: TypeAlias = tuple[Loop, int, int]  # with the event and the descriptor

_MANY: Final = 200  # sockets, beyond which the thread pauses between looks
_PAUSE: Final = 10e-6  # seconds for each socket
_IDLE: Final = 1.0  # seconds after which the thread ends, if it has nothing to watch


@uninterruptible
class _Selector:
    """Gives every loop an `add_reader` and an `add_writer`.

    A socket that is ready is not watched again until its loop has run the callback. Each `add`
    makes a new callback, so that news of a closed socket never reaches its number's next owner.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()  # a finaliser may close a socket at any time
        self._callbacks: dict[Key, Callable[[], object]] = {}
        self._watched: dict[Key, Callable[[], object]] = {}  # those that have not been reported
        self._bell: tuple[socket.socket, ...] = ()  # while there is a thread, a pair that wakes it
        self._rung = False  # the bell holds a byte

    def add(self, loop: Loop, event: int, fd: int, callback: Callable[[], object]) -> None:
        """Have the loop call `callback` whenever the socket is ready."""
        with self._lock:
            if not self._bell:
                bell = socket.socketpair()
                threading.Thread(target=self._serve, name="stackful: selector", daemon=True).start()
                self._bell = bell
            self._callbacks[loop, event, fd] = self._watched[loop, event, fd] = partial(callback)
            self._ring()

    def remove(self, loop: Loop, event: int, fd: int) -> None:
        """Undo `add`."""
        with self._lock:
            self._callbacks.pop((loop, event, fd), None)
            if self._watched.pop((loop, event, fd), None):
                self._ring()

    def _ring(self) -> None:
        if not self._rung:
            self._rung = True
            self._bell[1].send(b"\0")

    def _call_back(self, key: Key, callback: Callable[[], object]) -> None:
        try:
            if self._callbacks.get(key) is callback:
                callback()
        finally:
            with self._lock:
                if self._callbacks.get(key) is callback:
                    self._watched[key] = callback
                    self._ring()

    def _serve(self) -> None:
        while self._look():
            pass

    def _look(self) -> bool:
        """Wait until something is ready, and report it. Return False if the thread is to end."""
        with self._lock:
            for key in [key for key in self._callbacks.copy() if key[0].is_closed()]:
                self.remove(*key)
            if self._rung:
                self._bell[0].recv(1)
                self._rung = False
            watched, ear = self._watched.copy(), self._bell[0].fileno()
        ready = _ready(list(watched), _IDLE, ear)
        with self._lock:
            for key in ready:
                if self._watched.get(key) is watched[key]:
                    del self._watched[key]
                    with suppress(RuntimeError):  # the loop has just closed
                        key[0].call_soon_threadsafe(self._call_back, key, watched[key])
            if not (self._rung or self._callbacks):
                bell, self._bell = self._bell, ()
                for end in bell:
                    end.close()
                return False
        if len(watched) > _MANY:  # one costly look after another would starve the loops
            time.sleep(_PAUSE * len(watched))
        return True


def _ready(keys: list[Key], seconds: float, *ear: int) -> list[Key]:
    """Return the `keys` that are ready. Wait up to `seconds` for one, or for the bell's `ear`."""
    readers = [fd for _, event, fd in keys if event == READ]
    writers = [fd for _, event, fd in keys if event == WRITE]
    try:  # Windows reports a failed `connect` in the third list
        readable, writable, failed = select_many([*readers, *ear], writers, writers, seconds)
    except OSError:  # one has been closed, and its waiter must find that out
        return keys if len(keys) < 2 else [key for key in keys if _ready([key], 0)]
    found = {(READ, fd) for fd in readable} | {(WRITE, fd) for fd in (*writable, *failed)}
    return [key for key in keys if key[1:] in found]


selector: Final = _Selector()


def watcher_of(loop: Loop, event: int) -> tuple[Callable[..., object], ...]:
    """Return the loop's `add_reader` and `remove_reader`, those for writers, or their like."""
    if type(loop).add_reader is Loop.add_reader:  # which only raises
        return partial(selector.add, loop, event), partial(selector.remove, loop, event)
    if event == READ:
        return loop.add_reader, loop.remove_reader
    return loop.add_writer, loop.remove_writer
