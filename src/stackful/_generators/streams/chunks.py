"""`chunks`: iterate over what a function writes to a file."""

from __future__ import annotations

import codecs
import io
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Literal, NoReturn, TypeVar, overload

from ..._base import CoroutineError, check_body
from ..._core import Face, Fiber, new_fiber, obstacle, running, yield_named
from ..generator import Generator, make_generator
from ..pull import Stop
from .options import check_mode, check_size

T = TypeVar("T")


@overload
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = ...,
    text: Literal[False] = ...,
    encoding: str | None = ...,
    thread: bool = ...,
) -> Generator[bytes, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T], /, *, size: int = ..., text: Literal[True], thread: bool = ...
) -> Generator[str, None, T]: ...
@overload
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = ...,
    text: bool,
    encoding: str | None = ...,
    thread: bool = ...,
) -> Generator[Any, None, T]: ...
def chunks(
    write: Callable[[Any], T],
    /,
    *,
    size: int = 65536,
    text: bool = False,
    encoding: str | None = None,
    thread: bool = False,
) -> Generator[Any, None, T]:
    """Return a `Generator` of what `write(file)` writes.

    A chunk leaves when it reaches `size`, on `flush` and at the end, and is never empty. The
    file has `tell` but no `seek`. Once the generator is closed, every write raises
    `GeneratorExit`.

    :param text: The file and the chunks are `str`.
    :param encoding: The file is text, and the chunks are bytes in this encoding.
    :param thread: Run `write` on a thread of its own; any thread may then iterate or write.
    """
    origin = check_body(write)
    check_mode(text, encoding)
    args = write, check_size("size", size), text, encoding
    face = Face(divert=_refuse_yield, ending=Stop(), thread=thread)
    return make_generator(new_fiber(_produce, args, origin, face), write)


def _refuse_yield(value: object = None) -> NoReturn:
    raise CoroutineError("cannot yield: chunks() gives only what is written; use file.write()")


def _produce(write: Callable[[Any], T], size: int, text: bool, encoding: str | None) -> T:
    outlet = _Outlet(running(), size, text)
    file = _TextFile(outlet, encoding) if text or encoding else _BinaryFile(outlet)
    try:
        result = write(file)
    except Exception:
        with suppress(GeneratorExit):
            file.close()  # what was written before the error arrives before it
        raise
    except BaseException:
        outlet.discard()
        file.close()
        raise
    file.close()
    return result


class _Outlet:
    """Cuts what is written into chunks, and yields them from its own fiber."""

    def __init__(self, fiber: Fiber, size: int, text: bool) -> None:
        self.fiber = fiber
        self.position = 0
        self._size = size
        self._join: Callable[[list[Any]], Any] = "".join if text else b"".join
        self._parts: list[Any] = []
        self._held = 0  # the length of all the parts; less than the size between writes
        self._lock: AbstractContextManager[object] = (
            threading.RLock() if fiber.threaded else nullcontext()
        )

    def check(self) -> None:
        """Refuse a write that might have to suspend and could not."""
        if self.fiber.closing:
            raise GeneratorExit
        if reason := obstacle(self.fiber):
            raise CoroutineError(f"cannot write: {reason}")

    def put(self, data: Any) -> None:
        """Add a str or a flat view of bytes."""
        with self._lock:
            start = 0
            while start < len(data):
                part = data[start : start + self._size - self._held]
                self._parts.append(part if type(part) is str else self._join([part]))
                start += len(part)
                self._held += len(part)
                self.position += len(part)
                if self._held == self._size:
                    self.flush()

    def flush(self) -> None:
        """Yield what is held, if anything."""
        with self._lock:
            if self._held:
                self.check()
                chunk = self._join(self._parts)
                self.discard()
                yield_named(self.fiber, chunk)

    def discard(self) -> None:
        """Forget what is held."""
        self._parts.clear()
        self._held = 0


class _File(io.IOBase):
    """What the binary and the text file share."""

    _outlet: _Outlet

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


class _BinaryFile(_File, io.BufferedIOBase):
    mode = "wb"

    def __init__(self, outlet: _Outlet) -> None:
        self._outlet = outlet

    def write(self, data: Any, /) -> int:
        self._check_open()
        self._outlet.check()
        if isinstance(data, str):
            raise TypeError("this file takes bytes, not str; pass text=True or encoding= to chunks")
        view = memoryview(data)
        if view.nbytes:
            self._outlet.put(view.cast("B") if view.c_contiguous else view.tobytes())
        return view.nbytes


class _TextFile(_File, io.TextIOBase):
    mode = "w"

    def __init__(self, outlet: _Outlet, encoding: str | None) -> None:
        self._outlet = outlet
        self._encoding = encoding
        self._encoder = codecs.getincrementalencoder(encoding)() if encoding else None

    @property
    def encoding(self) -> str | None:  # type: ignore[override]
        return self._encoding

    def write(self, data: str, /) -> int:
        self._check_open()
        self._outlet.check()
        if not isinstance(data, str):
            raise TypeError(
                f"this file takes str, not {type(data).__name__}; "
                "for bytes, call chunks without text= and encoding="
            )
        self._outlet.put(self._encoder.encode(data) if self._encoder else data)
        return len(data)

    def close(self) -> None:
        encoder, self._encoder = self._encoder, None
        try:
            if encoder and not self._outlet.fiber.closing and self._outlet.position:
                self._outlet.put(encoder.encode("", True))  # a stateful codec's last shift
        finally:
            super().close()
