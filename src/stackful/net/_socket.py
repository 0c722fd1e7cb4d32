"""`Socket`: the standard class, with calls that wait in the task.

Its descriptor never blocks. Each call is tried, and tried again whenever the loop finds the
descriptor ready. The time-out that the user sees is kept apart from the real one, which is 0.
"""

from __future__ import annotations

import errno
import math
import os
import socket
import ssl
import time
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, Self

from .._base import CoroutineError, T, call_user, patched_by, uninterruptible
from ..tasks import sleep
from ..tasks._kernel import Runner, begin_or_block, find_runner
from . import _system
from ._file import FileEnd
from ._names import numeric
from ._ready import Watch, fileno, wait, wake_watchers, watches
from ._system import AT_ONCE, CLOSED, CONNECTING, READ, SHUT_DOWN, WRITE, os_error, poll

Plain: Final = socket.socket  # its methods never wait, when called on one of ours
_WAIT_ALL: Final = int(socket.MSG_WAITALL)
WANTS: Final[dict[type, int]] = {ssl.SSLWantReadError: READ, ssl.SSLWantWriteError: WRITE}
BUSY: Final = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_UNIX: Final = getattr(socket, "AF_UNIX", None)
_LONGEST_NAP: Final = 0.05  # seconds between tries of a call that no event tells the time for


def require_standard_sockets() -> None:
    """Refuse to go on if our classes were derived from another library's."""
    if Plain.__module__ != "socket" and patched_by():
        raise _system.patched_error()


@uninterruptible
class Socket(socket.socket):
    """A `socket.socket` whose blocking calls wait in the task, and can be cancelled.

    Closing it wakes the tasks that wait on it, with an `OSError`. Where no task may wait, it
    blocks like any socket.
    """

    _timeout: float | None = None
    _peer: Any = None  # under a Stream, the peer's address, which the system forgets at a reset
    _sole_owner = 0  # the process in which nothing else shares the descriptor's blocking mode
    _unreported: OSError | None = None  # cut short a call that returned some bytes; raised next
    _watch: Watch | None = None  # that of its latest wait
    _closed: bool
    _io_refs: int

    def __init__(
        self, family: int = -1, type: int = -1, proto: int = -1, fileno: Any = None
    ) -> None:
        require_standard_sockets()
        super().__init__(family, type, proto, fileno)
        self._timeout, self._sole_owner = Plain.gettimeout(self), os.getpid()
        Plain.settimeout(self, 0)
        # A task that still waits on this descriptor number is waiting for a file that was closed.
        wake_watchers(self.fileno(), closed=True)

    def gettimeout(self) -> float | None:
        return self._timeout

    timeout = property(gettimeout)

    def settimeout(self, value: float | None, /) -> None:
        if self._peer is not None and value is not None:
            raise CoroutineError(
                "a Stream does not heed its socket's time-out; "
                "put its calls in `with tasks.fail_after(seconds):`"
            )
        # Let the standard class check and convert the value. A socket with no descriptor does
        # that, and only then fails.
        probe = Plain.__new__(Plain)
        with suppress(OSError):
            probe.settimeout(value)
        Plain.settimeout(self, 0)
        self._timeout = probe.gettimeout()

    def getblocking(self) -> bool:
        return self._timeout != 0

    def setblocking(self, flag: bool, /) -> None:
        self.settimeout(None if flag else 0)

    def getpeername(self) -> Any:
        return self._peer or super().getpeername()

    def accept(self) -> tuple[Socket, Any]:
        fd, address = self._retry(READ, self._try_accept, ())
        return Socket(self.family, self.type, self.proto, fd), address

    def _try_accept(self) -> Any:
        if self._timeout and not poll(fileno(self), READ, 0):  # the standard class also looks first
            raise BlockingIOError
        return Plain._accept(self)  # type: ignore[attr-defined]

    def bind(self, address: Any, /) -> None:
        super().bind(numeric(self.family, address))

    def connect(self, address: Any, /) -> None:
        if code := self._connect(address):
            raise os_error(code)

    def connect_ex(self, address: Any, /) -> int:
        try:
            return self._connect(address)
        except TimeoutError:
            return errno.EWOULDBLOCK

    def _connect(self, address: Any) -> int:
        runner, address = begin() if self._timeout != 0 else None, numeric(self.family, address)
        deadline, code = self._deadline(), Plain.connect_ex(self, address)
        while code == errno.EAGAIN and self.family == _UNIX and self._timeout is None:
            # The listener's backlog is full, and no event tells when it has room.
            _nap(runner, 0.005)
            code = Plain.connect_ex(self, address)
        if code not in CONNECTING or self._timeout == 0:
            return code
        while not poll(fileno(self), WRITE, 0):
            self._wait(begin(), WRITE, deadline)
        return self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def recv(self, bufsize: int, flags: int = 0, /) -> bytes:
        if flags & _WAIT_ALL and self._waits_for_all(flags) and bufsize > 0:
            buffer = bytearray(bufsize)
            return bytes(buffer[: Socket.recv_into(self, buffer, 0, flags)])
        return self._retry(READ, Plain.recv, (self, bufsize, flags & ~_WAIT_ALL), flags)

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        each = flags & ~_WAIT_ALL  # which Windows refuses on a socket that does not block
        count = self._retry(READ, Plain.recv_into, (self, buffer, nbytes, each), flags)
        if count and flags & _WAIT_ALL and self._waits_for_all(flags):
            return self._finish(READ, Plain.recv_into, buffer, count, nbytes or None, 0, each)
        return count

    def recvfrom(self, bufsize: int, flags: int = 0, /) -> tuple[bytes, Any]:
        return self._retry(READ, Plain.recvfrom, (self, bufsize, flags), flags)

    def recvfrom_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> tuple[int, Any]:
        return self._retry(READ, Plain.recvfrom_into, (self, buffer, nbytes, flags), flags)

    def recvmsg(self, bufsize: int, ancbufsize: int = 0, flags: int = 0, /) -> Any:
        return self._retry(READ, Plain.recvmsg, (self, bufsize, ancbufsize, flags), flags)

    def recvmsg_into(self, buffers: Any, ancbufsize: int = 0, flags: int = 0, /) -> Any:
        return self._retry(READ, Plain.recvmsg_into, (self, [*buffers], ancbufsize, flags), flags)

    def send(self, data: Any, flags: int = 0, /) -> int:
        count = self._retry(WRITE, Plain.send, (self, data, flags), flags)
        if count < memoryview(data).nbytes and self._waits_for_all(flags):
            return self._finish(WRITE, Plain.send, data, count, None, flags)
        return count

    def sendall(self, data: Any, flags: int = 0, /) -> None:
        deadline = self._deadline()
        count = self._retry(WRITE, Plain.send, (self, data, flags), flags, deadline)
        size = len(data) if type(data) is bytes else memoryview(data).nbytes
        while count < size:
            with memoryview(data).cast("B")[count:] as rest:
                count += self._retry(WRITE, Plain.send, (self, rest, flags), flags, deadline)

    def sendto(self, data: Any, /, *args: Any) -> int:
        args = *args[:-1], *(numeric(self.family, address) for address in args[-1:])
        return self._retry(WRITE, Plain.sendto, (self, data, *args), args[0] if args[1:] else 0)

    def sendmsg(self, buffers: Any, ancdata: Any = (), flags: int = 0, to: Any = None, /) -> int:
        args = self, [*buffers], [*ancdata], flags, numeric(self.family, to)
        return self._retry(WRITE, Plain.sendmsg, args, flags)

    if not hasattr(Plain, "sendmsg"):  # on Windows, where programs ask for them by `hasattr`
        del recvmsg, recvmsg_into, sendmsg

    def sendfile(self, file: Any, offset: int = 0, count: int | None = None) -> int:
        with suppress(AttributeError, OSError):
            if _system.SENDFILE_REWINDS and not offset and file.fileno() >= 0:
                file.seek(0)
        return int(self._sendfile_use_send(file, offset, count))  # type: ignore[attr-defined]

    def makefile(self, *args: Any, **kwargs: Any) -> Any:
        file = Plain.makefile(FileEnd(self), *args, **kwargs)  # type: ignore[call-overload]
        self._io_refs += 1
        return file

    def dup(self) -> Self:
        twin = super().dup()
        self._sole_owner = twin._sole_owner = 0
        return twin

    def detach(self) -> int:
        if self._timeout is None and self._sole_owner == os.getpid():
            with suppress(OSError):  # it has been closed
                Plain.settimeout(self, None)  # as its next owner expects
        fd = super().detach()
        wake_watchers(fd, closed=True)
        return fd

    def close(self) -> None:
        if self._io_refs and not self._closed:  # its files keep the descriptor open
            wake_watchers(self.fileno(), closed=True)
        super().close()

    def __del__(self, watches: Any = watches) -> None:  # exit may have cleared the globals
        if not watches.get(self.fileno()):
            return super().__del__()  # type: ignore[misc, no-any-return]
        try:
            warnings.warn(f"unclosed {self!r}", ResourceWarning, stacklevel=2, source=self)
        finally:
            self._real_close()

    def _real_close(self) -> None:
        fd = Plain.detach(self)
        if watches[fd]:
            # A loop that still watched the number would confuse its next owner with this socket.
            # So each watch holds `last_use`, and the descriptor closes when the last lets go.
            last_use = _LastUse()
            weakref.finalize(last_use, socket.close, fd)
            wake_watchers(fd, closed=True, keep=last_use)
        elif fd >= 0:
            socket.close(fd)

    def _deadline(self) -> float:
        return math.inf if self._timeout is None else time.monotonic() + self._timeout

    def _waits_for_all(self, flags: int) -> bool:
        """Tell whether the system would block until a whole buffer is done."""
        partial = self._timeout is not None or flags & (AT_ONCE | socket.MSG_PEEK)
        return not partial and self.type == socket.SOCK_STREAM

    def _finish(self, event: int, call: Any, buffer: Any, at: int, end: Any, *args: int) -> int:
        """Send or fill `buffer[at:end]`, and return the position reached.

        Some bytes have moved, so an error or a cancellation is put off until the next call.
        """
        try:
            while True:
                with memoryview(buffer).cast("B")[at:end] as rest:
                    moved = self._retry(event, call, (self, rest, *args)) if rest else 0
                if not moved:
                    break
                at += moved
        except BrokenPipeError:  # the next send meets it again, and a reply can still be read
            pass
        except OSError as error:  # the system reports a reset only once
            self._unreported = error.with_traceback(None)
        except BaseException as stop:
            if (runner := find_runner()) is None or isinstance(stop, GeneratorExit):
                raise
            runner.raise_later(stop)
        return at

    def _retry(
        self, event: int, call: Callable[..., T], args: Any, flags: int = 0, deadline: float = 0
    ) -> T:
        """Return `call(*args)`, waiting for as long as it would block."""
        if self._unreported is not None:
            try:
                raise self._unreported
            finally:
                self._unreported = None
        if self._timeout == 0 or (flags and self._timeout is None and flags & AT_ONCE):
            return call(*args)
        runner, nap = begin(), 0.0
        while True:
            try:
                return call(*args)
            except BUSY as busy:
                event = WANTS.get(type(busy), event)
            deadline = deadline or self._deadline()
            if nap:  # it has waited since it last checked for cancellation
                runner = begin()
            # Some sockets count as ready though the call would block: a datagram socket that has
            # been shut down, has errors queued, or sends to a Unix socket that is full.
            if not (nap and poll(fileno(self), event, 0)) or time.monotonic() >= deadline:
                nap = 0.0005
                self._wait(runner, event, deadline)
            elif event == READ and self._is_shut_down():
                break
            else:
                nap = min(2 * nap, _LONGEST_NAP)
                _nap(runner, nap)
        # A datagram socket that was shut down reports its end, at once, only in blocking mode.
        Plain.settimeout(self, None)
        try:
            return call(*args)
        finally:
            Plain.settimeout(self, 0)

    def _is_shut_down(self) -> bool:
        datagrams = SHUT_DOWN and self.type == socket.SOCK_DGRAM
        return bool(datagrams and poll(fileno(self), SHUT_DOWN, 0) & SHUT_DOWN)

    def _wait(self, runner: Runner | None, event: int, deadline: float) -> None:
        """Wait for `event` in the task, or if that may not wait, by blocking the thread."""
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        try:
            if runner is not None and wait(runner, self, event, seconds):
                raise os_error(CLOSED)
        except CoroutineError:
            if runner is None or runner.may_wait():
                raise
            runner = None
        if runner is None:
            poll(fileno(self), event, seconds)
            fileno(self)  # which raises if another thread has closed it


class _LastUse:
    """Stands for a descriptor, which closes when this is freed."""


def _nap(runner: Runner | None, seconds: float) -> None:
    if runner is None or not runner.may_wait():
        call_user(time.sleep, (seconds,))
    else:
        with runner.engine.outside_work:
            sleep(seconds)


def begin() -> Runner | None:
    """Begin a call that may wait, as `begin_or_block` does."""
    runner = begin_or_block()
    if runner is not None and runner.engine.loop is None and runner.may_wait():
        runner.engine.asyncio_loop("net")  # which refuses it
    return runner
