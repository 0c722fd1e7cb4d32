"""`Feeder`: push data into a function that only knows how to read a file."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Generic

from ..._base import CoroutineError, R, check_body, report_unraisable, reraise
from ..._core import (
    RAISE,
    Face,
    Fiber,
    Handle,
    Signal,
    State,
    new_fiber,
    obstacle,
    running,
    yield_named,
)
from .ending import StreamStop
from .inlet import Inlet, Piece
from .options import ANY_STR, Codec, check_mode, check_size
from .readers import ALL, BinaryReader, Reader, TextReader

_FINISHED = "finish() has ended its file"
_FAILED = "its reader has failed"


class Feeder(Handle, Generic[R]):
    """Runs `read(file)` on data that arrives in pieces, and collects what it passes to `yield_`.

    It is closed on leaving a `with` block, or when the last reference to it is dropped.

    :param min_read: Let `file.read(n)` return once it has this much, though `n` is more. gzip
        and tar ask for large blocks; with 512 they keep up with their input.
    :param text: The file and what is fed are `str`.
    :param encoding: The file is text, and what is fed is bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, but the default ends a line only at a line feed, and translates
        nothing.
    :param isolate: `read` keeps a copy of the context variables of the first feed.
    :param thread: Run `read` on a thread of its own; any thread may then feed or read.
    """

    __slots__ = ("_error", "_file", "_inlet", "_items", "_lock", "_refusal", "_text")
    __module__ = "stackful"

    _thread_advice = "feed it from that thread and read its file there, or pass thread=True"

    def __init__(
        self,
        read: Callable[[Any], R],
        /,
        *,
        min_read: int | None = None,
        text: bool = False,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = "\n",
        isolate: bool = False,
        thread: bool = False,
    ) -> None:
        origin = check_body(read)
        codec = check_mode(text, encoding, errors, newline)
        least = ALL if min_read is None else check_size("min_read", min_read)
        inlet = self._inlet = _FedInlet(codec)
        self._file = TextReader(inlet, least, codec) if codec else BinaryReader(inlet, least)
        self._items: list[Any] = []
        self._error: BaseException | None = None  # raised by the reader, and not yet passed on
        self._refusal: str | None = None  # why it takes no more data
        self._text = text
        self._lock = threading.RLock()  # between threads that feed; never held across a resume
        face = Face(divert=self._items.append, ending=inlet.ending, isolate=isolate, thread=thread)
        self._fiber = new_fiber(_consume, (read, inlet, self._file), origin, face)

    def __del__(self) -> None:
        error = getattr(self, "_error", None)  # a stand-in has none
        if error is not None:
            self._error = None
            report_unraisable(error, self)

    def feed(self, data: Any, /) -> list[Any]:
        """Run the reader until it needs more than `data`, and return what it yielded meanwhile.

        If it fails after yielding, those items are returned, and the next call raises. What is
        fed after it has returned goes to `unused`.
        """
        self._check_open()
        if self._text and not isinstance(data, str):
            raise TypeError(
                f"a Feeder with text=True takes str, not {type(data).__name__}; "
                "to feed bytes to a text reader, pass encoding= instead"
            )
        if isinstance(data, str) and not self._text:
            raise TypeError("this Feeder takes bytes, not str; pass text=True to feed it str")
        if self._text:
            data = data.encode(*ANY_STR)
        return self._advance(data if type(data) is bytes else memoryview(data).tobytes())

    def finish(self) -> list[Any]:
        """Signal the end of the file, and return the last items."""
        if self._refusal is not _FINISHED:
            self._check_open()
        return self._advance(None)

    def result(self) -> R:
        """Return what the reader returned, or raise its error if no other call has."""
        if self._fiber.threaded and self.done and not self._fiber.dropped:
            self._resume(None)  # a feed that was cancelled has left the answer behind
        self._raise_error()
        value: R = self._result()
        return value

    @property
    def unused(self) -> Any:
        """What has been fed and not consumed: `str` with `text=True`, and otherwise `bytes`."""
        data = b"".join([self._file._unused(), *(each.data for each in self._inlet.pieces.copy())])
        return data.decode(*ANY_STR) if self._text else data

    def close(self) -> None:
        """Unwind the reader with no end of file. Raise its error if no other call has."""
        try:
            super().close()
        finally:
            if self.done:
                self._refusal = self._refusal or "it is closed"
        self._raise_error()

    def _check_open(self) -> None:
        if self._refusal:
            self._raise_error()
            raise CoroutineError(f"cannot feed {self!r}: {self._refusal}; make a new Feeder")

    def _advance(self, data: bytes | None) -> list[Any]:
        """Pass the reader `data`, or None for the end of the file.

        The data is queued, not sent, as a resume of a thread=True body may be cancelled, or
        may only collect the answer to one that was.
        """
        fiber, inlet, state = self._fiber, self._inlet, self._fiber.status()
        if running().root() is fiber if fiber.threaded else state is not State.CREATED:
            self._resume(None)  # if it may not be resumed from here, nothing has changed yet
        with self._lock:
            if not inlet.ended:
                self._queue(data, state is State.DONE)
            elif data is not None:  # another thread has just finished it
                self._check_open()
        self._resume(None)
        while (inlet.pieces or inlet.ended) and not self.done:
            self._resume(None)
        with self._lock:
            items = self._items[:]
            del self._items[: len(items)]
            if not items:
                self._raise_error()
        return items

    def _queue(self, data: bytes | None, done: bool) -> None:
        """Refuse bytes that will not decode, before the reader sees any."""
        try:
            if done:
                self._inlet.pieces.append(Piece(data or b""))
            else:
                self._inlet.add(data or b"", data is None)
        except UnicodeError as error:
            advice = (
                "the data ends inside a character; feed the rest before finish()"
                if data is None
                else "nothing of this piece was fed; give Feeder the data's real encoding=, "
                "or errors='replace', or decode it yourself and use text=True"
            )
            if isinstance(error, UnicodeDecodeError):
                error.reason = f"{error.reason}: {advice}"
            else:
                error.add_note(advice)
            raise
        if data is None:
            self._refusal, self._inlet.ended = _FINISHED, True

    def _settle(self, signal: Signal) -> None:
        """Hold the reader's error back until the items before it have been returned."""
        if signal.kind is RAISE:
            if self._fiber.closing:
                reraise(signal.take())
            self._error = signal.take()
            if not isinstance(self._error, Exception):
                self._raise_error()

    def _raise_error(self) -> None:
        if self._error is not None:
            self._refusal = _FAILED
            try:
                reraise(self._error)
            finally:
                self._error = None


class _FedInlet(Inlet):
    """Gets each piece by suspending the reader."""

    def __init__(self, codec: Codec | None) -> None:
        super().__init__(codec)
        self.ending = StreamStop("Feeder")
        self.fiber: Fiber | None = None  # set while the reader runs

    def wait(self, need: int, may_be_short: bool) -> None:
        fiber = self.fiber
        if fiber is None:
            raise CoroutineError(
                "cannot wait for more data: the Feeder's reader has returned; "
                "do all the reading before it does"
            )
        if fiber.closing:
            raise GeneratorExit
        if reason := obstacle(fiber):
            self.ending.refused(fiber, "wait for more data", reason, call="read")
        self.ending.allowed("read")
        while not (self.ended or self.pieces):
            yield_named(fiber, None)


def _consume(read: Callable[[Any], R], inlet: _FedInlet, file: Reader) -> R:
    inlet.fiber = running()
    try:
        return read(file)
    finally:
        inlet.fiber = None
