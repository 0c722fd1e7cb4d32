"""What the sockets of Unix and of Windows do differently. The choice is made once, here."""

import errno
import os
import select
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Final

from .._base import CoroutineError, call_user, patched_by

READ: Final[int] = getattr(select, "POLLIN", 1)
WRITE: Final[int] = getattr(select, "POLLOUT", 4)
SHUT_DOWN: Final[int] = getattr(select, "POLLRDHUP", 0)
# The flags with which a call never waits.
AT_ONCE: Final = int(getattr(socket, "MSG_DONTWAIT", 0) | getattr(socket, "MSG_ERRQUEUE", 0))
SENDFILE_REWINDS: Final = hasattr(os, "sendfile")  # `os.sendfile` ignores a file's position
_LONGEST_POLL: Final = 86_400


def patched_error() -> CoroutineError:
    """Return the refusal for a process that was patched before this package was imported."""
    return CoroutineError(
        f"stackful.net cannot use the sockets that {patched_by()} has patched; import stackful.net "
        "before the patching, or use that library's own sockets"
    )


if sys.platform == "win32":
    import ctypes

    CONNECTING: Final = errno.EWOULDBLOCK, errno.EALREADY  # what a `connect` under way gives
    CLOSED: Final = errno.ENOTSOCK  # what a call on a closed socket gives
    _WINSOCK: Final = ctypes.WinDLL("ws2_32", use_last_error=True)

    keeping_mode = nullcontext

    def os_error(number: int) -> OSError:
        """Make the error that a system call would raise."""
        try:
            if number >= errno.WSABASEERR:  # `ctypes.WinError` would word it differently
                ctypes.pythonapi.PyErr_SetFromWindowsErr(number)
        except OSError as error:
            return error.with_traceback(None)
        return OSError(number, os.strerror(number))

    def select_many(r: list[int], w: list[int], x: list[int], seconds: float) -> Sequence[Any]:
        """Do as `select.select` does, without its limit of 512 sockets, which is Python's own."""
        sets = [(ctypes.c_size_t * (1 + len(fds)))(len(fds), *fds) for fds in (r, w, x)]  # fd_set
        timeval = (ctypes.c_long * 2)(*divmod(int(seconds * 1e6), 1_000_000))
        if _WINSOCK.select(0, *sets, timeval) < 0:
            raise os_error(ctypes.get_last_error())
        return [found[1 : 1 + found[0]] for found in sets]

    def poll(fd: int, event: int, seconds: float) -> int:
        """Block the thread until the socket is ready, or for a while. Return `event` or 0."""
        # A failed `connect` is in the third list. Control-C is heard only between two calls.
        lists = ([fd], [], []) if event == READ else ([], [fd], [fd])
        try:
            return event * any(call_user(select.select, (*lists, min(seconds, 0.1))))
        except OSError as error:
            error.add_note("Windows waits only for an open socket; read a pipe in to_thread.")
            raise

else:
    CONNECTING: Final = errno.EINPROGRESS, errno.EALREADY
    CLOSED: Final = errno.EBADF
    _POLL: Final = getattr(select, "poll", None)  # eventlet removes it

    select_many = select.select

    @contextmanager
    def keeping_mode(fd: int) -> Iterator[None]:
        """Keep a descriptor blocking if it is, though uvloop changes any that it is given."""
        blocking = os.get_blocking(fd)
        yield
        os.set_blocking(fd, blocking)

    def os_error(number: int) -> OSError:
        """Make the error that a system call would raise."""
        return OSError(number, os.strerror(number))

    def poll(fd: int, event: int, seconds: float) -> int:
        """Block the thread until the descriptor is ready and return its events; 0 if time is up."""
        if (new_poller := getattr(select, "poll", _POLL)) is None:
            raise patched_error()
        poller = new_poller()
        poller.register(fd, event)
        found = call_user(poller.poll, (min(seconds, _LONGEST_POLL) * 1000,))
        if any(events & select.POLLNVAL for _, events in found) and not seconds:
            raise os_error(CLOSED)
        return sum(events for _, events in found)
