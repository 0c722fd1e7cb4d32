"""The raw layer under the files of `makefile`, which refuses to go on after a cancellation."""

import io
import socket
from collections.abc import Callable
from typing import IO, Any
from weakref import WeakKeyDictionary

from .._base import uninterruptible
from ..tasks._kernel import begin_wait, may_suspend


@uninterruptible
class _Guard:
    """Refuses all calls once one was cancelled, as the buffer above may have lost its place."""

    _torn = False

    def _call(self, method: Callable[[Any], Any], argument: object) -> Any:
        if self._torn:
            if may_suspend():
                begin_wait()  # while the cancellation is still unwinding, that is what to raise
            raise OSError(
                "this file was cancelled in mid-call, and may have lost or repeated data; "
                "close the connection, or use receive() or recv(), which a time-out does not harm"
            )
        try:
            return method(argument)
        except BaseException as error:
            self._torn = not isinstance(error, Exception)
            raise


@uninterruptible
class FileEnd(_Guard):
    """A socket, as one of its files sees it."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def recv_into(self, buffer: Any) -> Any:
        return self._call(self._socket.recv_into, buffer)


@uninterruptible
class RawFile(io.RawIOBase, _Guard):
    """Reads from and writes to a stream, blocking only the task."""

    def __init__(self, receive: Callable[[int], bytes], send_all: Callable[[bytes], None]) -> None:
        self._receive, self._send_all = receive, send_all
        self.has_sent_all = True  # False during a write, and after one that raised

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        data = self._call(self._receive, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def write(self, data: Any, /) -> int:
        self.has_sent_all = False
        self._call(self._send_all, data)
        self.has_sent_all = True
        return len(data)


@uninterruptible
class Writers:
    """The files through which a stream is written, for as long as the user holds them."""

    def __init__(self) -> None:
        self._files: WeakKeyDictionary[Any, RawFile] = WeakKeyDictionary()

    def add(self, file: Any, raw: RawFile) -> None:
        """Note a file that writes to `raw`. Add a wrapper after the file that it wraps."""
        self._files[file] = raw

    def flush(self) -> None:
        """Send what their buffers hold. One whose write has raised, or will, has told its user."""
        for file, raw in reversed(list(self._files.items())):
            if raw.has_sent_all and _is_open(file):
                file.flush()


def _is_open(file: IO[Any]) -> bool:
    try:
        return not file.closed
    except ValueError:  # it has been detached
        return False
