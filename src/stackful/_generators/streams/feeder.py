"""`Feeder`: push data into a function that only knows how to read a file."""

import threading
from collections.abc import Callable
from typing import Any, Final, Generic, cast

from ..._base import CoroutineError, R, check_body, report_unraisable, reraise
from ..._core import Envelope, Face, Fiber, Handle, new_fiber, running, yield_named
from .ending import StreamStop, warn_if_put_off
from .file import ANY_STR, Codec, check_mode, check_size
from .readers import ALL, Backlog, BinaryReader, Reader, TextReader

_FINISHED = "finish() has ended its file"
_FAILED = "its reader has failed"
_CONTINUATIONS: Final = bytes(range(0x80, 0xC0))  # the bytes of UTF-8 that begin no character


class Feeder(Handle, Generic[R]):
    """Runs `read(file)` on data that arrives in pieces, and collects what it passes to `yield_`.

    It is closed on leaving a `with` block, or when the last reference to it is dropped.

    :param min_read: Let `file.read(n)` return once it has this much, though `n` is more. gzip
        and tar ask for large blocks; with 512 they keep up with their input.
    :param limit: The most input that may wait unread, once the reader has taken what it can:
        1 GiB, or as many characters with `text`. More than that closes the reader, and is a
        `ValueError`. None is no limit.
    :param text: The file and what is fed are `str`.
    :param encoding: The file is text, and what is fed is bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, but the default ends a line only at a line feed, and translates
        nothing.
    :param isolate: `read` keeps a copy of the context variables of the first feed, so what it sets
        stays inside. With False it shares them.
    :param thread: Run `read` on a thread of its own; any thread may then feed or read.
    """

    _thread_advice = "feed it from that thread and read its file there, or pass thread=True"

    def __init__(
        self,
        read: Callable[[Any], R],
        /,
        *,
        min_read: int | None = None,
        limit: int | None = 1 << 30,
        text: bool = False,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = "\n",
        isolate: bool = True,
        thread: bool = False,
    ) -> None:
        origin = check_body(read, may_yield=True)
        codec = check_mode(text, encoding, errors, newline)
        least = ALL if min_read is None else check_size("min_read", min_read)
        self._limit = ALL if limit is None else check_size("limit", limit, least=0)
        self._waiting = 0  # an upper bound on the unread input; `_enforce_limit` counts it
        backlog = self._backlog = _FedBacklog(codec)
        self._file = TextReader(backlog, least) if codec else BinaryReader(backlog, least)
        self._items: list[Any] = []
        self._error: BaseException | None = None  # raised by the reader, and not yet passed on
        self._refusal: str | None = None  # why it takes no more data
        self._text = text
        self._lock = threading.RLock()  # between threads that feed; never held across a resume
        face = Face(
            yield_override=self._items.append, ending=backlog.ending, isolate=isolate, thread=thread
        )
        self._fiber = new_fiber(_consume, (read, backlog, self._file), origin, face)

    def __del__(self) -> None:
        error = getattr(self, "_error", None)  # a dropped handle's stand-in has no `_error`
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
        if self.done and not self._fiber.is_spent:
            self._resume(None)  # collect the body's end, which a cancelled feed did not wait for
        self._raise_error()
        return cast(R, self._result())

    @property
    def unused(self) -> Any:
        """What has been fed and not consumed: `str` with `text=True`, and otherwise `bytes`."""
        data = b"".join(self._file._unused())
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
        backlog, was_done = self._backlog, self.done
        self._fiber.try_resume(self)  # if that is refused, no data has been queued yet
        with self._lock:
            if not backlog.ended:
                self._queue(data, was_done)
            elif data is not None:  # another thread has just finished it
                self._check_open()
        self._resume(None)
        while (backlog.pieces or backlog.ended) and not self.done:
            self._resume(None)
        if self._waiting > self._limit:
            self._enforce_limit()
        with self._lock:
            items = self._items[:]
            del self._items[: len(items)]
            if not items:
                self._raise_error()
        return items

    def _enforce_limit(self) -> None:
        """Count the unread input. If it is over the limit, close the reader and store an error."""
        with self._lock:
            self._waiting = sum(map(self._size, self._file._unused()))
            if self._waiting <= self._limit or self._error is not None or self._refusal:
                return
            self._refusal = _FAILED
        error = ValueError(
            f"{self._waiting} {'characters' if self._text else 'bytes'} wait unread, which is "
            f"over the limit of {self._limit}; drop this input, or give Feeder a larger limit="
        )
        try:
            super().close()
        except Exception as failure:
            error.__context__ = failure
        self._error = error

    def _size(self, data: bytes) -> int:
        """Return what `data` counts for against the limit."""
        is_wide = self._text and not data.isascii()
        return len(data.translate(None, _CONTINUATIONS) if is_wide else data)

    def _queue(self, data: bytes | None, done: bool) -> None:
        """Add `data`, or the end, to the backlog. Bytes that will not decode are refused whole."""
        try:
            self._backlog.add(data or b"", final=data is None, decode=not done)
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
        self._waiting += self._size(data or b"")
        if data is None:
            self._refusal, self._backlog.ended = _FINISHED, True

    def _settle(self, envelope: Envelope) -> None:
        """Hold the reader's error back until the items before it have been returned."""
        error = envelope.take() if envelope.is_error else self._fiber.take_loss()
        if error is not None:
            self._error = error
            del error  # its traceback will own this frame
            if self._fiber.closing or not isinstance(self._error, Exception):
                self._raise_error()

    def _raise_error(self) -> None:
        if self._error is not None:
            self._refusal = _FAILED
            try:
                reraise(self._error)
            finally:
                self._error = None


class _FedBacklog(Backlog):
    """Gets each piece by suspending the reader."""

    def __init__(self, codec: Codec | None) -> None:
        self.ending = StreamStop("Feeder")
        super().__init__(codec, self.ending)
        self.fiber: Fiber | None = None  # set while the reader runs

    def wait(self, need: int) -> None:
        fiber = self.fiber
        if fiber is None:
            raise CoroutineError(
                "cannot wait for more data: the Feeder's reader has returned; "
                "do all the reading before it does"
            )
        self.ending.check_read(fiber)
        while not (self.ended or self.pieces):
            yield_named(fiber, None)

    def check_process(self) -> None:
        self.ending.check_process("read")


def _consume(read: Callable[[Any], R], backlog: _FedBacklog, file: Reader) -> R:
    """Call the user's reader. This is the body of a Feeder's coroutine."""
    backlog.fiber, backlog.ending.file = running(), file
    try:
        result = read(file)
        warn_if_put_off(result, file, file._has_begun())
        return result
    except Exception:
        backlog.ending.remember(None if backlog.fiber.closing else file._take_missed_seek())
        raise
    finally:
        backlog.fiber = backlog.ending.file = None
