"""The asyncio protocol under a `Stream`: it keeps the state, and wakes the tasks that wait."""

from __future__ import annotations

import asyncio
from collections import OrderedDict, deque
from typing import Any, Final

from ..tasks._kernel import Engine, Queue, wake_all

HIGH_WATER: Final = 256 * 1024  # bytes received and not taken, at which reading pauses
TLS_GOODBYE: Final = 30.0  # seconds for which a close waits for a TLS peer's answer


def _make_scratch() -> memoryview:
    return memoryview(bytearray(65536))


class Connection(asyncio.BufferedProtocol):
    """One connection, from before its transport exists until its descriptor is closed."""

    def __init__(self, engine: Engine, tls: bool) -> None:
        self.loop = engine.asyncio_loop("net")
        self.transport: Any = None
        self.opening: asyncio.Task[Any] | None = None  # the handshake of an accepted socket
        self.chunks: deque[bytes] = deque()
        self.buffered = 0
        self.eof = False
        self.lost = False
        self.closed = False  # by the user
        self.error: BaseException | None = None
        self.reading_paused = False
        self.writing_paused = False
        self.readers: Queue = OrderedDict()
        self.senders: Queue = OrderedDict()  # wait for the send before theirs to end
        self.others: Queue = OrderedDict()  # wait to write, or for the opening or the end
        self._tls = tls
        # One for all connections, as it is emptied at once. asyncio would allocate for each read.
        self._scratch = engine.shared(_make_scratch)
        self._resources = engine.at_close

    def tls_options(self, context: Any) -> dict[str, Any]:
        """Return the arguments with which asyncio is to make the transport."""
        return {"ssl": context, "ssl_shutdown_timeout": TLS_GOODBYE} if self._tls else {}

    def track(self) -> None:
        """Have the connection aborted if it is still open when our own loop closes."""
        self._resources[self.abort] = None

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        self.track()
        # Pause whenever the system has not taken everything. With 0, TLS would never resume.
        transport.set_write_buffer_limits(high=1, low=0)
        wake_all(self.others)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        if self.closed:
            return
        self.chunks.append(self._scratch[:nbytes].tobytes())
        self.buffered += nbytes
        if self.buffered > HIGH_WATER and not self.reading_paused:
            self.reading_paused = True
            self.transport.pause_reading()
        if len(self.readers) == 1:
            waiter = self.readers.popitem()[0]
            waiter.runner.engine.wake_now(waiter)
        else:
            wake_all(self.readers)

    def eof_received(self) -> bool:
        self.eof = True
        wake_all(self.readers)
        return not self._tls  # stay open for writing, which TLS cannot

    def connection_lost(self, exc: BaseException | None) -> None:
        self.lost, self.error = True, self.error or exc
        self._resources.pop(self.abort, None)
        wake_all(self.readers)
        wake_all(self.others)

    def pause_writing(self) -> None:
        self.writing_paused = True

    def resume_writing(self) -> None:
        self.writing_paused = False
        wake_all(self.others)

    def take(self, most: int) -> bytes:
        """Remove up to `most` bytes of what has arrived."""
        data = self.chunks.popleft()
        if len(data) > most:
            view = memoryview(data)  # so that many small reads do not copy the rest each time
            self.chunks.appendleft(view[most:])  # type: ignore[arg-type]
            data = view[:most]  # type: ignore[assignment]
        self.buffered -= len(data)
        if self.reading_paused and self.buffered <= HIGH_WATER // 2:
            self._resume_reading()
        return data if type(data) is bytes else bytes(data)

    def _resume_reading(self) -> None:
        self.reading_paused = False
        if not self.lost:
            self.transport.resume_reading()

    def close(self) -> None:
        """Begin to close, after sending what is buffered."""
        if not self.closed:
            self.closed = True
            self.chunks.clear()
            if self.reading_paused:
                self._resume_reading()  # TLS has to read the peer's goodbye
            if self.transport is not None and not self.transport.is_closing():
                self.transport.close()
            elif self.transport is None and self.opening is not None:
                self.opening.cancel()
            wake_all(self.readers)
            wake_all(self.others)

    def abort(self) -> None:
        """Close at once."""
        if self.transport is not None and not self.lost:
            self.transport.abort()
        self.close()
