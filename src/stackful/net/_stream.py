"""`Stream`: one connection, as tasks use it."""

import errno
import io
import operator
import os
import socket
import ssl
import warnings
import weakref
from typing import IO, Any, Final, NoReturn, cast

from .._base import Closing, CoroutineError, reraise, uninterruptible
from ..tasks._asyncio.private import running_loop
from ..tasks._kernel import Queue, begin_wait, find_runner
from ._connection import HIGH_WATER, Connection
from ._file import Writers, open_reader
from ._ready import wait, wait_in
from ._socket import BUSY, WANTS, Socket
from ._system import WRITE, os_error
from ._tls import TLSSocket
from ._tls_connection import TLSConnection

_SLICE: Final = 256 * 1024  # the most that is sent without a look at cancellation
_WRONG_LOOP: Final = "this Stream belongs to another loop; use it in the one that made it"
_CUT: Final = "the connection ended without the peer's TLS closing message"


@uninterruptible
class Stream(Closing):
    """A connection, from `connect` or `Listener.accept`. Use it in a `with` block."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._sending = self._sent_eof = False
        self._senders = Queue()  # wait for the send before theirs to end
        self._writers: Writers | None = None
        if isinstance(connection.socket, TLSSocket):
            connection.socket._stream_opening = weakref.WeakMethod(self._finish_handshake)

    def __repr__(self) -> str:
        link = self._connection
        if link.closed or link.error is not None:
            return "<Stream closed>"
        if link.opening:
            return "<Stream opening>"
        return f"<Stream to {link.socket.getpeername()}>"

    def __del__(self) -> None:
        link = self._connection
        if not link.closed:
            try:
                warnings.warn(f"unclosed {self!r}", ResourceWarning, stacklevel=2, source=self)
            finally:
                link.abandon()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._close(abort=error is not None)

    @property
    def socket(self) -> Socket:
        """The `Socket` or `TLSSocket` under it, for addresses, options and the certificate.

        Do not read from it or write to it, since the stream reads ahead.
        """
        return self._connection.socket

    def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Send all of `data`, waiting while the peer does not keep up.

        If it is cancelled, a part may have been sent. Sends from several tasks do not mix.
        """
        if type(data) is not bytes:
            data = memoryview(data).tobytes()  # another task could change it meanwhile
        link, runner = self._connection, begin_wait()
        if runner.engine.loop is not link.loop and not link.closed:
            raise CoroutineError(_WRONG_LOOP)
        if self._sending:
            runner.reusable_waiter.park(self._senders, "an earlier send on", self)
        self._sending = True
        try:
            if link.opening:
                self._wait_until_open()
            if self._sent_eof and not link.closed:
                raise CoroutineError("cannot send after send_eof(); call that last")
            sent, size = 0, len(data)
            piece = data if size <= _SLICE else memoryview(data)[:_SLICE]
            while not link.closed and link.error is None:
                try:
                    sent += link.write(piece) if piece else 0
                except BUSY as busy:
                    event = WANTS.get(type(busy), WRITE)
                except OSError as error:
                    link.error = error
                    break
                else:
                    if sent == size:
                        return
                    runner, piece = begin_wait(), memoryview(data)[sent : sent + _SLICE]
                    continue
                runner.check()
                wait(runner, link.socket, event)
            self._raise()
        finally:
            self._sending = bool(self._senders)  # the turn passes straight to the next
            if self._senders:
                self._senders.wake_first()

    def send_eof(self) -> None:
        """Tell the peer that nothing more will be sent, and go on receiving. Not under TLS."""
        link = self._connection
        if isinstance(link, TLSConnection):
            raise CoroutineError(
                "a TLS stream cannot be half closed; mark the end in your protocol, or close() it"
            )
        if not self._sent_eof:
            self._flush_files()
            self.send_all(b"")  # takes its turn after the sends before it
            try:
                link.socket.shutdown(socket.SHUT_WR)
            except OSError:
                link.error = os_error(errno.ECONNRESET)
                self._raise()
            self._sent_eof = True

    def receive(self, max_bytes: int = 65536) -> bytes:
        """Return some bytes, at most `max_bytes`, waiting for them; or `b""` at the end."""
        if operator.index(max_bytes) < 1:
            raise ValueError(f"max_bytes must be 1 or more, not {max_bytes}")
        link, runner = self._connection, begin_wait()
        if runner.engine.loop is not link.loop and not link.closed:
            raise CoroutineError(_WRONG_LOOP)
        while not link.chunks:
            if link.closed or link.ended:
                if link.cut and link.eof and not cast(Any, link.socket).suppress_ragged_eofs:
                    link.eof, link.error = False, ssl.SSLEOFError(ssl.SSL_ERROR_EOF, _CUT)
                if link.eof and not link.closed:
                    return b""
                self._raise()
            if link.watch is None:
                link.pump()
                continue
            wait_in(runner, link.readers, "data from", self)
            if not link.chunks:
                runner.check()
        data = link.chunks.popleft()
        if len(data) > max_bytes:
            view = memoryview(data)  # so that many small reads do not copy the rest each time
            link.chunks.appendleft(view[max_bytes:])
            data = view[:max_bytes]
        link.buffered -= len(data)
        if link.watch is None and link.buffered < HIGH_WATER and not link.ended:
            link.pump()  # read on, or a peer's close would go unanswered until the next call
        return data if type(data) is bytes else bytes(data)

    def makefile(
        self,
        mode: str = "rb",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Return a buffered file, as `socket.makefile` does, whose calls block only the task.

        Closing the file leaves the stream open, and closing the stream flushes the file. After a
        cancelled call the file refuses to go on, since its buffer may have lost or repeated data.
        """
        if not set(mode) <= set("rwb") or not set(mode) & set("rw"):
            raise ValueError(f"mode must be r, w or rw, with b for binary, not {mode!r}")
        text = None if "b" in mode else (io.text_encoding(encoding), errors, newline)
        if "w" not in mode:
            return open_reader(self, text)
        self._writers = self._writers or Writers()
        return self._writers.open(self, text, reads="r" in mode)

    def _flush_files(self) -> None:
        if self._writers is not None and not self._connection.closed:
            self._writers.flush()

    def close(self) -> None:
        """Flush its files, and close it. The system goes on delivering what was sent.

        Under TLS it waits up to 30 seconds for the peer's answer, and then raises `TimeoutError`.
        If that wait is cancelled, it closes at once.
        """
        self._close(abort=False)

    def _close(self, *, abort: bool) -> None:
        link, runner = self._connection, find_runner()
        if link.released or link.pid != os.getpid():
            return link.abort()
        if link.loop.is_running() and running_loop() is not link.loop:
            raise CoroutineError(_WRONG_LOOP)
        if abort or link.loop.is_closed():
            return link.abort()
        try:
            self._flush_files()
        except BaseException:
            link.abort()
            raise
        had_failed = link.error is not None
        link.close()
        if had_failed or runner is None or not runner.may_wait():
            return  # the loop finishes the job, if any is left
        try:
            runner.check()
            while not link.released:
                wait_in(runner, link.others, "the closing of", self)
        finally:
            link.abort()
        if isinstance(link.error, TimeoutError):
            link.error.add_note("The peer may not have received all that was sent.")
            reraise(link.error)

    def _raise(self) -> NoReturn:
        """Say why the stream cannot go on."""
        if self._connection.closed or self._connection.error is None:
            raise CoroutineError(
                "this Stream is closed; use it inside its `with` block, and the loop that made it"
            )
        reraise(self._connection.error.with_traceback(None))

    def _finish_handshake(self) -> None:
        if self._connection.opening:
            self._wait_until_open()

    def _wait_until_open(self) -> None:
        link, runner = self._connection, begin_wait()
        if link.opening and link.error is None and not link.closed:
            wait_in(runner, link.others, "the TLS handshake of", self)
        if link.opening:
            self._raise()
