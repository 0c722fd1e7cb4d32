"""`Stream`: one connection, as tasks use it."""

from __future__ import annotations

import io
import operator
from typing import IO, Any, Final, Self

from .._base import CoroutineError, reraise, uninterruptible
from ..tasks import CancelScope
from ..tasks._kernel import (
    Queue,
    Runner,
    begin_wait,
    find_runner,
    running_loop,
    wake_first,
)
from ._connection import Connection
from ._file import RawFile

_SLICE: Final = 256 * 1024  # the most that one send leaves in asyncio's buffer


@uninterruptible
def wait_in(runner: Runner, queue: Queue, verb: str, subject: object) -> None:
    """Wait in `queue` for the network, in real time even under a virtual clock."""
    with runner.engine.outside_work:
        runner.spare.park(queue, verb, subject)


@uninterruptible
class Stream:
    """A connection, from `connect` or `Listener.accept`. Use it in a `with` block."""

    __slots__ = ("__weakref__", "_connection", "_sending")
    __module__ = "stackful.net"

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sending = False

    def __repr__(self) -> str:
        link = self._connection
        if link.closed or link.lost or link.transport is None:
            return f"<Stream {'closed' if link.closed or link.lost else 'opening'}>"
        return f"<Stream to {link.transport.get_extra_info('peername')}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._close(abort=error is not None)

    def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Send all of `data`, waiting while the peer does not keep up.

        If it is cancelled, a part may have been sent. Sends from several tasks do not mix.
        """
        if type(data) is not bytes:
            data = memoryview(data).tobytes()  # asyncio may keep what it is given
        link, runner = self._connection, self._begin()
        if self._sending:
            runner.spare.park(link.senders, "an earlier send on", self)
        self._sending = True
        try:
            while link.transport is None or link.writing_paused or link.transport.is_closing():
                self._wait_to_write(runner)
            start = 0
            while start < len(data):
                link.transport.write(data[start : (start := start + _SLICE)])
                while link.writing_paused or link.transport.is_closing():
                    self._wait_to_write(runner)
        finally:
            self._sending = bool(link.senders)  # the turn passes straight to the next
            if link.senders:
                wake_first(link.senders)

    def receive(self, max_bytes: int = 65536) -> bytes:
        """Return some bytes, at most `max_bytes`, waiting for them; or `b""` at the end."""
        if operator.index(max_bytes) < 1:
            raise ValueError(f"max_bytes must be 1 or more, not {max_bytes}")
        link, runner = self._connection, self._begin()
        while not link.chunks:
            if link.closed or link.eof or link.lost:
                self._check_open()
                if link.eof or link.error is None:
                    return b""
                reraise(link.error.with_traceback(None))
            wait_in(runner, link.readers, "data from", self)
            if not link.chunks:
                runner.check()
        return link.take(max_bytes)

    def makefile(
        self,
        mode: str = "rb",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Return a buffered file, as `socket.makefile` does, whose calls block only the task.

        Closing the file leaves the stream open. After a cancelled call the file refuses to go
        on, since its buffer may have lost or repeated data.
        """
        if not set(mode) <= set("rwb") or not set(mode) & set("rw"):
            raise ValueError(f"mode must be r, w or rw, with b for binary, not {mode!r}")
        file: Any
        if "r" in mode and "w" in mode:
            file = io.BufferedRWPair(RawFile(self), RawFile(self))
        else:
            file = (io.BufferedReader if "r" in mode else io.BufferedWriter)(RawFile(self))
        if "b" not in mode:
            file = io.TextIOWrapper(file, io.text_encoding(encoding), errors, newline)
        result: IO[Any] = file
        return result

    def close(self) -> None:
        """Close it, once what was sent has left. If that wait is cancelled, close it at once.

        Under TLS it waits up to 30 seconds for the peer's answer, and then raises `TimeoutError`.
        """
        self._close(abort=False)

    def _close(self, *, abort: bool) -> None:
        link, runner = self._connection, find_runner()
        if link.lost:
            link.close()
            return
        if link.loop.is_running() and running_loop() is not link.loop:
            raise _wrong_loop()
        link.abort() if abort else link.close()
        if runner is None or not runner.may_wait():
            return  # the loop finishes the job
        try:
            while not link.lost and not abort:
                runner.check()
                wait_in(runner, link.others, "the closing of", self)
        finally:
            link.abort()
            with CancelScope(shield=True):
                while not link.lost:
                    wait_in(runner, link.others, "the closing of", self)
        if isinstance(link.error, TimeoutError) and not abort:
            link.error.add_note("The peer may not have received all that was sent.")
            reraise(link.error)

    def _begin(self) -> Runner:
        runner = begin_wait()
        if self._connection.closed:
            self._check_open()
        if runner.engine.loop is not self._connection.loop:
            raise _wrong_loop()
        return runner

    def _check_open(self) -> None:
        if self._connection.closed:
            raise CoroutineError(
                "this Stream is closed; use it inside its `with` block, and the loop that made it"
            )

    def _wait_to_write(self, runner: Runner) -> None:
        link = self._connection
        self._check_open()
        if link.lost:
            link.error = link.error or BrokenPipeError("the peer has closed the connection")
            reraise(link.error.with_traceback(None))
        runner.check()
        wait_in(runner, link.others, "room to send on", self)

    def _wait_until_open(self) -> None:
        link, runner = self._connection, self._begin()
        while link.transport is None:
            self._wait_to_write(runner)


@uninterruptible
def _wrong_loop() -> CoroutineError:
    return CoroutineError("this Stream belongs to another loop; use it in the one that made it")
