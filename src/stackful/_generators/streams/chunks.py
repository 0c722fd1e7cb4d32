"""`chunks`: iterate over what a function writes to a file. `pipe` is built on the same parts."""

import codecs
import gc
import io
import os
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from operator import methodcaller
from typing import Any, Final, Literal, NoReturn, TypedDict, Unpack, overload

from ..._base import CoroutineError, T, check_body
from ..._core import Face, Fiber, new_fiber, running, yield_named
from ..generator import Generator, make_generator
from .ending import StreamStop, warn_if_put_off
from .file import Codec, StreamFile, check_mode, check_size

_STATELESS: Final = "utf-8", "ascii", "iso8859-1"  # `str.encode` does these, and much sooner


class Options(TypedDict, total=False):
    """The keywords of `chunks` and `pipe` that have no bearing on the type of the result."""

    encoding: str | None
    errors: str | None
    newline: str | None
    stop: BaseException | type[BaseException]
    isolate: bool
    thread: bool


class _Sized(Options, total=False):
    size: int


@overload
def chunks(
    write: Callable[[Any], T], /, *, text: Literal[False] = ..., **options: Unpack[_Sized]
) -> Generator[bytes, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T], /, *, text: Literal[True], **options: Unpack[_Sized]
) -> Generator[str, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T], /, *, text: bool, **options: Unpack[_Sized]
) -> Generator[Any, None, T]: ...
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = 65536,
    text: bool = False,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = "\n",
    stop: Any = ...,
    isolate: bool = True,
    thread: bool = False,
) -> Generator[Any, None, T]:
    """Return a `Generator` of what `write(file)` writes.

    A chunk leaves when it reaches `size`, on `flush` and at the end, and is never empty. The
    file has `tell` but no `seek`. When the generator is closed the pending write raises
    `GeneratorExit`, and later ones raise `ValueError`, as on any closed file.

    :param text: The file and the chunks are `str`.
    :param encoding: The file is text, and the chunks are bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, but the default translates nothing.
    :param stop: What a write raises after a close instead, or what the writer turns our error
        into. It counts as a clean close.
    :param isolate: `write` keeps a copy of its first resumer's context variables, so what it sets
        stays inside. With False it shares them.
    :param thread: Run `write` on a thread of its own; any thread may then iterate or write.
    """
    codec = check_mode(text, encoding, errors, newline)
    chunker = Chunker(check_size("size", size), text, thread, stop)
    return chunks_from(write, chunker, codec, isolate, thread)


class Chunker:
    """Cuts what is written into chunks, and yields them from its own fiber.

    The files have a fast path. A write that comes from the fiber `direct`, outside `no_yield`, and
    leaves `position` short of `due`, cannot end a chunk, so it just adds itself to `parts`.
    Setting `direct` to None sends the next write through all the checks.
    """

    fiber: Fiber  # set when the writer starts

    def __init__(self, size: int, text: bool, thread: bool, stop: Any) -> None:
        self.text = text
        self.parts: list[Any] = []
        self.position = self.due = 0
        self.direct: Fiber | None = None
        self.least = size  # a write that leaves this much held ends the chunk
        self.abandoned = False  # the writer is on its way out, and must not be held up
        self.ending = StreamStop("stream", stop)
        self.lock: AbstractContextManager[object] = threading.RLock() if thread else nullcontext()
        self._is_shared = thread  # so every write needs the lock
        self._size = size
        self._start = 0  # the position of the first part
        self._join: Callable[[list[Any]], Any] = "".join if text else b"".join

    def check(self, data: Any) -> None:
        """Refuse to write `data` where the writer could not be suspended."""
        self.direct = None
        self.ending.check_write(self.fiber, data)

    def put(self, data: Any) -> None:
        """Add a str or a flat view of bytes, which has been checked. No part of a view is kept."""
        with self.lock:
            at = 0
            while at < len(data):
                part = self._join([data[at : at + self._start + self._size - self.position]])
                self.parts.append(part)
                at += len(part)
                self.position += len(part)
                if self.position - self._start >= min(self.least, self._size):
                    self.flush()
            if data and not self._is_shared:
                self.direct, self.due = self.fiber, self._start + min(self.least, self._size)

    def holds_any(self) -> bool:
        """Tell whether anything has been written since the last chunk."""
        return self.position != self._start

    def flush(self) -> None:
        """Yield what is held, if anything."""
        with self.lock:
            if not self.holds_any():
                return
            self.check(None)
            chunk, self._start = self._join(self.parts), self.position
            self.parts.clear()
            try:
                if not self.abandoned:
                    yield_named(self.fiber, chunk)
            except BaseException as thrown:
                if not self.fiber.closing:  # the rest of this write is lost
                    self.ending.remember(thrown)
                raise


class _Writer(StreamFile):
    __slots__ = ("_chunker", "_may_be_wrapped")

    def __init__(self, chunker: Chunker) -> None:
        self._chunker = chunker
        self._may_be_wrapped = False

    def __del__(self) -> None:
        """Do nothing: the body closes the file, and a finaliser must not yield."""

    def writable(self) -> bool:
        self._may_be_wrapped = True  # each of io's wrappers asks this as it is made
        return True

    def tell(self) -> int:
        self._check_open()
        return self._chunker.position

    def flush(self) -> None:
        self._check_open()
        if self._chunker.holds_any() and not self._chunker.fiber.closing:
            self._chunker.check(None)  # before the lock, for which the consumer would wait for ever
            self._chunker.flush()

    def close(self) -> None:
        if self._chunker.ending.is_forked:  # what the file holds is the parent's to pass on
            return
        try:
            super().close()
        finally:
            self._chunker.direct = None

    def _check_open(self) -> None:
        self._chunker.ending.check_process("write")
        if self.closed and not self._chunker.fiber.closing:
            raise ValueError("I/O operation on closed file")

    def _check(self, data: Any) -> None:
        self._chunker.check(data)
        if data and self._seeker is not None:
            self._chunker.ending.remember(self._take_missed_seek())

    def _goes_astray(self, offset: int, whence: int) -> bool:
        return offset != (self._chunker.position if whence == io.SEEK_SET else 0)

    def _leave_fast_path(self) -> None:
        self._chunker.direct = None


class BinaryWriter(_Writer, io.BufferedIOBase):
    """Bytes."""

    mode = "wb"

    def write(self, data: Any, /) -> int:
        chunker, fiber = self._chunker, running()
        if fiber is chunker.direct and type(data) is bytes and not fiber.no_yields:
            size = len(data)
            if (end := chunker.position + size) < chunker.due:
                chunker.position = end
                chunker.parts.append(data)
                return size
        self._check_open()
        if isinstance(data, str):
            raise TypeError("this file takes bytes, not str; for str, pass text=True or encoding=")
        with memoryview(data) as view:
            is_flat = view.c_contiguous and view.nbytes
            flat = view.cast("B") if is_flat else memoryview(view.tobytes())
            with flat:
                self._check(flat)
                chunker.put(flat)
                return len(flat)


class TextWriter(_Writer, io.TextIOBase):
    """Text, in any encoding."""

    __slots__ = ("_convert",)

    mode = "w"

    def __init__(self, chunker: Chunker, codec: Codec) -> None:
        super().__init__(chunker)
        self._codec = codec
        self._has_text = False
        self._encoder: codecs.IncrementalEncoder | None = None  # if the codec has a state
        encode: Callable[[str], Any] = str
        if not chunker.text and codecs.lookup(codec.encoding).name in _STATELESS:
            encode = methodcaller("encode", codec.encoding, codec.errors)
            encode = str.encode if codec[:2] == ("utf-8", "strict") else encode
        elif not chunker.text:
            self._encoder = codecs.getincrementalencoder(codec.encoding)(codec.errors)
            encode = self._encoder.encode
        end = os.linesep if codec.newline is None else codec.newline or "\n"
        self._convert = encode if end == "\n" else lambda text: encode(text.replace("\n", end))

    @property
    def encoding(self) -> str | None:  # type: ignore[override]
        return None if self._chunker.text else self._codec.encoding

    @property
    def errors(self) -> str | None:  # type: ignore[override]
        return None if self._chunker.text else self._codec.errors

    def write(self, data: str, /) -> int:
        chunker, fiber = self._chunker, running()
        if fiber is chunker.direct and type(data) is str and not fiber.no_yields:
            part = self._convert(data)
            if (end := chunker.position + len(part)) < chunker.due:
                chunker.position = end
                chunker.parts.append(part)
            else:
                chunker.check(data)  # the test above lets in a finaliser, which must not yield
                chunker.put(part)
            return len(data)
        self._check_open()
        if not isinstance(data, str):
            raise TypeError(
                f"this file takes str, not {type(data).__name__}; "
                "for bytes, leave out text= and encoding="
            )
        self._check(data)
        self._has_text |= bool(data)
        with chunker.lock:  # so that a codec's state follows the order of the bytes
            chunker.put(self._convert(str.__str__(data)))
        return len(data)

    def close(self) -> None:
        encoder, self._encoder = self._encoder, None
        try:
            is_live = not (self._chunker.fiber.closing or self._chunker.ending.is_forked)
            written = self._has_text and is_live
            if encoder and written and (last_shift := encoder.encode("", True)):
                self._chunker.check(last_shift)
                self._chunker.put(last_shift)
        finally:
            super().close()


def chunks_from(
    write: Callable[[Any], T], chunker: Chunker, codec: Codec | None, isolate: bool, thread: bool
) -> Generator[Any, None, T]:
    """Return the generator whose body is `write`, and whose yields are those of `chunker`."""
    face = Face(yield_override=_refuse_yield, ending=chunker.ending, isolate=isolate, thread=thread)
    fiber = new_fiber(_produce, ([write], chunker, codec), check_body(write), face)
    return make_generator(fiber, write)


def _refuse_yield(value: object = None) -> NoReturn:
    raise CoroutineError("cannot yield: a stream gives only what is written; use file.write()")


def _flush_wrappers(file: object) -> None:
    """Flush each of io's wrappers that outlives the writer. This searches the whole heap."""
    for owner in gc.get_referrers(file):
        if isinstance(owner, (io.TextIOWrapper, io.BufferedWriter)):
            if isinstance(owner, io.BufferedWriter):
                _flush_wrappers(owner)
            owner.flush()


def _produce(writer: list[Callable[[Any], T]], chunker: Chunker, codec: Codec | None) -> T:
    """Call the user's writer with a new file, and close that. This is the generator's body.

    The call empties `writer`, so that the function is freed before the file closes. It may be the
    method of an object that owns a wrapper of the file, which writes its last bytes as it is freed.
    """
    chunker.fiber = running()
    file = BinaryWriter(chunker) if codec is None else TextWriter(chunker, codec)

    def finish() -> None:
        file.close()
        if not (chunker.fiber.closing or chunker.ending.is_forked):
            chunker.flush()  # the writer may have closed the file where a flush is refused

    try:
        references = sys.getrefcount(file)
        result = writer.pop()(file)
        is_kept = sys.getrefcount(file) > references
        if is_kept and file._may_be_wrapped and not file.closed:
            _flush_wrappers(file)
        warn_if_put_off(result, file, chunker.position > 0)
    except (Exception, SystemExit):
        chunker.ending.remember(None if chunker.fiber.closing else file._take_missed_seek())
        try:
            finish()  # what was written before the error arrives before it
        except BaseException:
            if not chunker.fiber.closing:
                raise
        raise
    except BaseException:
        chunker.abandoned = True
        file.close()
        raise
    finish()
    return result
