"""The files that `chunks` and `pipe` give their writer."""

from __future__ import annotations

import codecs
import io
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Final

from ..._base import NOTHING
from ..._core import Fiber, collection, obstacle, running, yield_named
from .ending import StreamStop
from .options import ANY_STR, Codec

# `TextIOWrapper` encodes these in C. They have no state, which it would fail to finish.
_STATELESS: Final = "utf-8", "ascii", "iso8859-1"


class Outlet:
    """Cuts what is written into chunks, and yields them from its own fiber."""

    fiber: Fiber  # set when the writer starts

    def __init__(self, size: int, text: bool, thread: bool) -> None:
        self.text = text
        self.position = 0
        self.held = 0  # the length of all the parts
        self.least = size  # a write that leaves this much held ends the chunk
        self.abandoned = False  # the writer is on its way out, and must not be held up
        self.ending = StreamStop("stream")
        self.lock: AbstractContextManager[object] = threading.RLock() if thread else nullcontext()
        self._size = size
        self._join: Callable[[list[Any]], Any] = "".join if text else b"".join
        self._parts: list[Any] = []

    def check(self, data: Any) -> None:
        """Refuse to write `data` where the writer could not be suspended."""
        fiber = self.fiber
        if fiber.closing:
            raise GeneratorExit
        in_doubt = running() is not fiber or fiber.no_yields or collection()
        if in_doubt and (reason := obstacle(fiber)):
            # Equal data from the body is no second try of what another thread failed to write.
            call = data if isinstance(data, str) else bytes(data or b"")
            call = call if fiber in running().chain() else NOTHING
            self.ending.refused(fiber, "write", reason, call, costly=bool(data))
        if data:
            self.ending.allowed(data)

    def put(self, data: Any) -> None:
        """Add a str or a flat view of bytes."""
        with self.lock:
            start = 0
            while start < len(data):
                part = data[start : start + self._size - self.held]
                self._parts.append(part if type(part) is str else self._join([part]))
                start += len(part)
                self.held += len(part)
                self.position += len(part)
                if self.held >= self.least or self.held == self._size:
                    self.flush()

    def flush(self) -> None:
        """Yield what is held, if anything."""
        with self.lock:
            if self.held:
                self.check(None)
                chunk = self._join(self._parts)
                self._parts.clear()
                self.held = 0
                if not self.abandoned:
                    yield_named(self.fiber, chunk)


class _Writer(io.IOBase):
    _outlet: Outlet

    def __del__(self) -> None:
        """Do nothing: the body closes the file, and a finaliser must not yield."""

    def _check_open(self) -> None:
        if self.closed and not self._outlet.fiber.closing:
            raise ValueError("I/O operation on closed file")

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        self._check_open()
        return self._outlet.position

    def flush(self) -> None:
        self._check_open()
        if not self._outlet.fiber.closing:
            self._outlet.flush()


class BinaryWriter(_Writer, io.BufferedIOBase):
    """Bytes."""

    mode = "wb"

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet

    def write(self, data: Any, /) -> int:
        self._check_open()
        if isinstance(data, str):
            raise TypeError("this file takes bytes, not str; for str, pass text=True or encoding=")
        view = memoryview(data)
        flat = view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes()
        self._outlet.check(flat)
        self._outlet.put(flat)
        return view.nbytes


class TextWriter(_Writer, io.TextIOBase):
    """Text, in any encoding and from any thread that the outlet allows."""

    mode = "w"

    def __init__(self, outlet: Outlet, codec: Codec) -> None:
        self._outlet = outlet
        self._codec = codec
        self._newline = os.linesep if codec.newline is None else codec.newline or "\n"
        make = codecs.getincrementalencoder(codec.encoding)
        self._encoder = None if outlet.text else make(codec.errors)

    @property
    def encoding(self) -> str | None:  # type: ignore[override]
        return None if self._outlet.text else self._codec.encoding

    @property
    def errors(self) -> str | None:  # type: ignore[override]
        return None if self._outlet.text else self._codec.errors

    def write(self, data: str, /) -> int:
        self._check_write(data)
        text = data if self._newline == "\n" else data.replace("\n", self._newline)
        with self._outlet.lock:  # so that a codec's state follows the order of the bytes
            self._outlet.put(self._encoder.encode(text) if self._encoder else text)
        return len(data)

    def _check_write(self, data: object) -> None:
        self._check_open()
        if not isinstance(data, str):
            raise TypeError(
                f"this file takes str, not {type(data).__name__}; "
                "for bytes, leave out text= and encoding="
            ) from None
        self._outlet.check(data)

    def close(self) -> None:
        encoder, self._encoder = self._encoder, None
        try:
            written = self._outlet.position and not self._outlet.fiber.closing
            if encoder and written and (last_shift := encoder.encode("", True)):
                self._outlet.check(last_shift)
                self._outlet.put(last_shift)
        finally:
            super().close()


class _Sink:
    """The file under a `TextIOWrapper` that empties just when a chunk is due."""

    __slots__ = ("direct", "outlet", "wrapper")

    closed = False
    readable = seekable = flush = close = bool  # each is called with no argument

    def __init__(self, outlet: Outlet, codec: Codec) -> None:
        self.outlet = outlet
        self.direct: Fiber | None = None  # a fiber whose writes only a barrier can refuse
        self.wrapper: Any = io.TextIOWrapper(self, *codec)
        self.refit()

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> None:
        try:
            if len(data) >= self.wrapper._CHUNK_SIZE:
                self.outlet.check(data)  # a finaliser's write gets this far
            self.outlet.put(data.decode(*ANY_STR) if self.outlet.text else data)
        finally:
            self.refit()

    def refit(self) -> None:
        """Catch up with the outlet, which may have been suspended."""
        self.wrapper._CHUNK_SIZE = max(1, min(self.outlet.least - self.outlet.held, 1 << 16))
        if self.outlet.fiber.closing:
            self.direct = None


class QuickTextWriter(TextWriter):
    """Text that gathers in C. Of io's buffers only `TextIOWrapper` has no lock to suspend under."""

    __slots__ = ("_gather", "_sink")

    def __init__(self, outlet: Outlet, codec: Codec) -> None:
        super().__init__(outlet, codec)
        self._sink = _Sink(outlet, codec)
        self._gather: Callable[[str], int] = self._sink.wrapper.write

    def write(self, data: str, /) -> int:
        fiber = running()
        if fiber is not self._sink.direct or fiber.no_yields:
            self._sink.direct = None  # after a refusal, the next write must be checked as well
            self._check_write(data)
            self._sink.direct = self._outlet.fiber if data else None
        try:
            return self._gather(data)
        except TypeError:
            if not isinstance(data, str):
                self._check_write(data)
            raise

    def tell(self) -> int:
        if not self.closed:
            self._sink.wrapper.flush()
        return super().tell()

    def flush(self) -> None:
        self.tell()
        try:
            super().flush()
        finally:
            if not self.closed:
                self._sink.refit()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._sink.direct = self._sink.wrapper = None  # the wrapper refers to the sink


def open_writer(outlet: Outlet, codec: Codec | None) -> _Writer:
    """Make the file for the running body."""
    outlet.fiber = running()
    if codec is None:
        return BinaryWriter(outlet)
    quick = codecs.lookup(codec.encoding).name in _STATELESS and not outlet.fiber.threaded
    quick = quick and hasattr(io.TextIOWrapper, "_CHUNK_SIZE")  # which is private
    return (QuickTextWriter if quick else TextWriter)(outlet, codec)
