"""The files of `makefile`, which lose nothing in silence when they are cancelled or dropped."""

import io
import socket
from collections.abc import Callable
from typing import IO, Any, Protocol, cast
from weakref import WeakKeyDictionary

from .._base import uninterruptible
from ..tasks._kernel import begin_wait, find_runner, may_suspend

Text = tuple[str, str | None, str | None]  # the encoding, errors and newline of a text file


class StreamLike(Protocol):
    def receive(self, max_bytes: int, /) -> bytes: ...
    def send_all(self, data: bytes, /) -> None: ...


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

    def __init__(self, stream: StreamLike) -> None:
        self._receive, self._send_all = stream.receive, stream.send_all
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


def open_reader(stream: StreamLike, text: Text | None) -> IO[Any]:
    """Return a new file that reads from the stream."""
    binary = io.BufferedReader(RawFile(stream))
    return binary if text is None else io.TextIOWrapper(binary, *text)


@uninterruptible
class Writers:
    """The files through which a stream is written, for as long as they may hold something."""

    def __init__(self) -> None:
        # Each with the layer under it, which must not be finalised first if they are in a cycle.
        self._held: WeakKeyDictionary[Any, tuple[RawFile, object]] = WeakKeyDictionary()
        self._dropped: list[IO[Any]] = []  # at a moment when they could not be flushed

    def open(self, stream: StreamLike, text: Text | None, *, reads: bool) -> IO[Any]:
        """Return a new file that writes to the stream."""
        raw = RawFile(stream)
        binary: Any = BufferedRWPair(RawFile(stream), raw) if reads else BufferedWriter(raw)
        self._add(binary, raw, under=None)
        file = binary
        if text is not None:
            file = TextRWPair(binary, stream, text) if reads else TextIOWrapper(binary, *text)
            self._add(file, raw, under=binary)
        return cast("IO[Any]", file)

    def _add(self, file: Any, raw: RawFile, under: object) -> None:
        file._writers, file._raw_file = self, raw
        self._held[file] = raw, under

    def flush(self) -> None:
        """Send what their buffers hold. One whose write has raised, or will, has told its user."""
        while self._dropped:
            if _is_open(file := self._dropped.pop(0)):
                file.close()
        for file, (raw, _) in reversed(list(self._held.items())):
            if raw.has_sent_all and _is_open(file):
                file.flush()

    def flush_or_keep(self, file: IO[Any]) -> bool:
        """Flush a file that is being dropped, and return True; or else keep it for `flush`."""
        try:
            if may_suspend():
                begin_wait()  # a cancellation here leaves the file whole
                file.flush()
                return True
        except Exception:
            pass  # `flush` will meet it again, and has a caller to tell
        except BaseException as stop:
            if (runner := find_runner()) is not None:
                runner.raise_later(stop)
        self._dropped.append(file)
        return False


@uninterruptible
class _Droppable:
    """A stream's file whose finaliser loses nothing. The one of `io` swallows every error."""

    _writers: Writers
    _raw_file: RawFile

    def __del__(self) -> None:
        file: Any = self
        may_hold_data = hasattr(self, "_writers") and self._raw_file.has_sent_all and _is_open(file)
        if not may_hold_data or self._writers.flush_or_keep(file):
            super().__del__()  # type: ignore[misc]


class BufferedWriter(_Droppable, io.BufferedWriter):
    """For mode "wb"."""


class BufferedRWPair(_Droppable, io.BufferedRWPair):
    """For mode "rwb"."""


class TextIOWrapper(_Droppable, io.TextIOWrapper):
    """For mode "w"."""


class TextRWPair(TextIOWrapper):
    """For mode "rw". `io`'s class drops its read-ahead at each write, so another file reads."""

    def __init__(self, buffer: Any, stream: StreamLike, text: Text) -> None:
        self._reader = cast("io.TextIOWrapper", open_reader(stream, text))
        super().__init__(buffer, *text)

    def read(self, size: int | None = -1, /) -> str:
        return self._reader.read(size)

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return self._reader.readline(size)

    def reconfigure(self, **options: Any) -> None:
        self._reader.reconfigure(**options)
        super().reconfigure(**options)

    def close(self) -> None:
        self._reader.close()
        super().close()


def _is_open(file: IO[Any]) -> bool:
    try:
        return not file.closed
    except ValueError:  # it has been detached
        return False
