"""`Feeder`: push data into a function that only knows how to read a file."""

from __future__ import annotations

import codecs
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Generic

from ..._base import CoroutineError, R, check_body, report_unraisable, reraise, user_traceback
from ..._core import Face, Handle, State, new_fiber, running
from ..pull import Stop
from .options import check_mode, check_size
from .readers import BinaryReader, Inlet, TextReader

_INNER = "utf-8", "surrogatepass"  # how text=True holds any str
_FINISHED = "finish() has ended its file"
_FAILED = "its reader has failed"


class Feeder(Handle, Generic[R]):
    """Runs `read(file)` on data that arrives in pieces, and collects what it passes to `yield_`.

    It is closed on leaving a `with` block, or when the last reference to it is dropped.

    :param min_read: Let `file.read(n)` return once it has this much, though `n` is more. gzip
        and tar ask for large blocks; with 512 they keep up with their input.
    :param text: The file and what is fed are `str`.
    :param encoding: The file is text, and what is fed is bytes in this encoding.
    """

    __slots__ = ("_checker", "_error", "_inlet", "_items", "_refusal", "_text")
    __module__ = "stackful"

    _thread_advice = "feed it from that thread only"

    def __init__(
        self,
        read: Callable[[Any], R],
        /,
        *,
        min_read: int | None = None,
        text: bool = False,
        encoding: str | None = None,
    ) -> None:
        origin = check_body(read)
        check_mode(text, encoding)
        self._inlet = Inlet(sys.maxsize if min_read is None else check_size("min_read", min_read))
        self._items: list[Any] = []
        self._error: BaseException | None = None  # raised by the reader, and not yet passed on
        self._refusal: str | None = None  # why it takes no more data
        self._text = text
        self._checker = codecs.getincrementaldecoder(encoding)() if encoding else None
        codec = _INNER if text else (encoding, "strict") if encoding else None
        face = Face(divert=partial(_collect, self._items), ending=Stop(noun="Feeder"))
        self._fiber = new_fiber(_consume, (read, self._inlet, codec), origin, face)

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
            data = data.encode(*_INNER)
        return self._advance(data if type(data) is bytes else memoryview(data).tobytes())

    def finish(self) -> list[Any]:
        """Signal the end of the file, and return the last items."""
        if self._refusal is not _FINISHED:
            self._check_open()
        items = self._advance(None)
        self._refusal = _FINISHED
        return items

    def result(self) -> R:
        """Return what the reader returned, or raise its error if no other call has."""
        self._raise_error()
        value: R = self._result()
        return value

    @property
    def unused(self) -> Any:
        """What has been fed and not consumed: `str` with `text=True`, and otherwise `bytes`."""
        return self._inlet.data.decode(*_INNER) if self._text else bytes(self._inlet.data)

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
        """Pass the reader `data`, or None for the end of the file."""
        checker, checked = self._checker, self._check_text(data)
        try:
            if self._fiber.status() is State.CREATED:
                self._step(None)
            if self.done:
                self._inlet.data += data or b""
                self._fiber.answer(self, None)  # an error, if the end of its thread closed it
            else:
                self._step(data)
        except BaseException:
            if checker and checked:
                checker.setstate(checked)
            raise
        if not self._items:
            self._raise_error()
        items, self._items[:] = self._items[:], ()
        return items

    def _step(self, data: bytes | None) -> None:
        try:
            self._resume(data)
        except Exception as error:
            if not self.done:  # the resume was refused
                raise
            self._error = error.with_traceback(user_traceback(error))  # ours would keep `self`
        except BaseException:
            self._refusal = _FAILED if self.done else None
            raise

    def _check_text(self, data: bytes | None) -> tuple[bytes, int] | None:
        """Refuse bytes that will not decode, before the reader sees any. Return the old state."""
        if self._checker is None or self.done:
            return None
        state = self._checker.getstate()
        try:
            self._checker.decode(data or b"", data is None)
        except UnicodeError as error:
            self._checker.setstate(state)
            advice = (
                "the data ends inside a character; feed the rest before finish()"
                if data is None
                else "nothing of this piece was fed; give Feeder the data's real encoding=, "
                "or decode it yourself and use text=True"
            )
            if isinstance(error, UnicodeDecodeError):
                error.reason = f"{error.reason}: {advice}"
            else:
                error.add_note(advice)
            raise
        return state

    def _raise_error(self) -> None:
        if self._error is not None:
            self._refusal = _FAILED
            try:
                reraise(self._error)
            finally:
                self._error = None


def _collect(items: list[Any], value: Any = None) -> None:
    items.append(value)


def _consume(read: Callable[[Any], R], inlet: Inlet, codec: tuple[str, str] | None) -> R:
    inlet.fiber = running()
    try:
        return read(TextReader(inlet, *codec) if codec else BinaryReader(inlet))
    finally:
        inlet.fiber = None
