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
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, Self, TypeVar

from .._base import uninterruptible
from ..tasks import Cancelled, sleep
from ..tasks._kernel import Runner, begin_wait, call_user, may_suspend
from ._file import FileEnd
from ._names import numeric
from ._ready import READ, WRITE, fileno, os_error, poll, stir, wait, watches

T = TypeVar("T")

Plain: Final = socket.socket  # its methods never wait, when called on one of ours
_AT_ONCE: Final[int] = int(socket.MSG_DONTWAIT) | int(getattr(socket, "MSG_ERRQUEUE", 0))
_WAIT_ALL: Final = int(socket.MSG_WAITALL)
WANTS: Final[dict[type, int]] = {ssl.SSLWantReadError: READ, ssl.SSLWantWriteError: WRITE}
BUSY: Final = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


@uninterruptible
class Socket(socket.socket):
    """A `socket.socket` whose blocking calls wait in the task, and can be cancelled.

    Closing it wakes the tasks that wait on it, with an `OSError`. Where no task may wait, it
    blocks like any socket.
    """

    __module__ = "stackful.net"

    _timeout: float | None = None
    _peer: Any = None  # a Stream's, which the system would forget at a reset
    _sole_owner = 0  # the process in which nothing else shares the descriptor's blocking mode
    _closed: bool
    _io_refs: int

    def __init__(
        self, family: int = -1, type: int = -1, proto: int = -1, fileno: Any = None
    ) -> None:
        super().__init__(family, type, proto, fileno)
        self._timeout, self._sole_owner = Plain.gettimeout(self), os.getpid()
        Plain.settimeout(self, 0)
        stir(self.fileno(), closed=True)  # whoever still waits on this number meant another file

    def gettimeout(self) -> float | None:
        return self._timeout

    timeout = property(gettimeout)

    def settimeout(self, value: float | None, /) -> None:
        with suppress(OSError):  # one with no descriptor checks and keeps the value, then fails
            (spare := Plain.__new__(Plain)).settimeout(value)
        Plain.settimeout(self, 0)
        self._timeout = spare.gettimeout()

    def getblocking(self) -> bool:
        return self._timeout != 0

    def setblocking(self, flag: bool, /) -> None:
        self.settimeout(None if flag else 0)

    def getpeername(self) -> Any:
        return self._peer or super().getpeername()

    def accept(self) -> tuple[Socket, Any]:
        fd, address = self._retry(READ, Plain._accept, (self,))  # type: ignore[attr-defined]
        return Socket(self.family, self.type, self.proto, fd), address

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
        while code == errno.EAGAIN and self.family == socket.AF_UNIX and self._timeout is None:
            # The listener's backlog is full, and no event tells when it has room.
            sleep(0.005) if runner else call_user(time.sleep, 0.005)
            code = Plain.connect_ex(self, address)
        if code not in (errno.EINPROGRESS, errno.EALREADY) or self._timeout == 0:
            return code
        while not poll(fileno(self), WRITE, 0):
            self._wait(runner, WRITE, deadline)
        return self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def recv(self, bufsize: int, flags: int = 0, /) -> bytes:
        if flags & _WAIT_ALL and self._waits_for_all(flags) and bufsize > 0:
            buffer = bytearray(bufsize)
            return bytes(buffer[: Socket.recv_into(self, buffer, 0, flags)])
        return self._retry(READ, Plain.recv, (self, bufsize, flags), flags)

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        count = self._retry(READ, Plain.recv_into, (self, buffer, nbytes, flags), flags)
        if count and flags & _WAIT_ALL and self._waits_for_all(flags):
            return self._finish(READ, Plain.recv_into, buffer, count, nbytes or None, 0, flags)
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
        while count < memoryview(data).nbytes:
            with memoryview(data).cast("B")[count:] as rest:
                count += self._retry(WRITE, Plain.send, (self, rest, flags), flags, deadline)

    def sendto(self, data: Any, /, *args: Any) -> int:
        args = *args[:-1], *(numeric(self.family, address) for address in args[-1:])
        return self._retry(WRITE, Plain.sendto, (self, data, *args), args[0] if args[1:] else 0)

    def sendmsg(self, buffers: Any, ancdata: Any = (), flags: int = 0, to: Any = None, /) -> int:
        args = self, [*buffers], [*ancdata], flags, numeric(self.family, to)
        return self._retry(WRITE, Plain.sendmsg, args, flags)

    def sendfile(self, file: Any, offset: int = 0, count: int | None = None) -> int:
        with suppress(AttributeError, OSError):  # the system's sendfile ignores a file's position
            if not offset and file.fileno() >= 0:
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
        stir(fd := super().detach(), closed=True)
        if fd >= 0 and self._timeout is None and self._sole_owner == os.getpid():
            os.set_blocking(fd, True)  # as its next owner expects
        return fd

    def close(self) -> None:
        if self._io_refs and not self._closed:  # its files keep the descriptor open
            stir(self.fileno(), closed=True)
        super().close()

    def _real_close(self) -> None:
        if watches[fd := Plain.detach(self)]:
            # Each loop must let go first, or it would take the number's next owner for this one.
            weakref.finalize(last_use := {fd}, socket.close, fd)
            stir(fd, closed=True, keep=last_use)
        elif fd >= 0:
            socket.close(fd)

    def _deadline(self) -> float:
        return math.inf if self._timeout is None else time.monotonic() + self._timeout

    def _waits_for_all(self, flags: int) -> bool:
        """Tell whether the system would block until a whole buffer is done."""
        partial = self._timeout is not None or flags & (_AT_ONCE | socket.MSG_PEEK)
        return not partial and self.type == socket.SOCK_STREAM

    def _finish(self, event: int, call: Any, buffer: Any, at: int, end: Any, *args: int) -> int:
        """Go on through a buffer from `at`. If cancelled, still tell how far it got."""
        more = 1
        with suppress(Cancelled):  # the next wait raises it again
            while more:
                with memoryview(buffer).cast("B")[at:end] as rest:
                    at += (more := len(rest) and self._retry(event, call, (self, rest, *args)))
        return at

    def _retry(
        self, event: int, call: Callable[..., T], args: Any, flags: int = 0, deadline: float = 0
    ) -> T:
        """Return `call(*args)`, waiting for as long as it would block."""
        if self._timeout == 0 or (flags and self._timeout is None and flags & _AT_ONCE):
            return call(*args)
        runner = begin()
        while True:
            try:
                return call(*args)
            except BUSY as busy:
                event = WANTS.get(type(busy), event)
            self._wait(runner, event, deadline := deadline or self._deadline())

    def _wait(self, runner: Runner | None, event: int, deadline: float) -> None:
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError("timed out")
        if runner is None:
            poll(fileno(self), event, seconds)
        if wait(runner, self, event, seconds) if runner else self.fileno() < 0:
            raise os_error(errno.EBADF)


def begin() -> Runner | None:
    """Begin a call that may wait, and return the task; or None if the thread is to block."""
    if runner := begin_wait() if may_suspend() else None:
        runner.engine.asyncio_loop("net")
    return runner
