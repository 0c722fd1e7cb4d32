"""`pipe`: read, as a file, what a function writes to one."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from typing import Any, Final, Literal, Unpack, overload

from ..._base import CoroutineError, error_chain, report_unraisable, reraise, user_traceback
from ..generator import Generator
from .chunks import Options, chunks_from
from .inlet import Inlet
from .options import ANY_STR, Codec, check_mode
from .readers import ALL, BinaryReader, Reader, TextReader
from .writers import Outlet

_CHUNK: Final = 65536


@overload
def pipe(
    write: Callable[[Any], object], /, *, text: Literal[False] = ..., **options: Unpack[Options]
) -> io.BufferedIOBase: ...
@overload
def pipe(
    write: Callable[[Any], object], /, *, text: Literal[True], **options: Unpack[Options]
) -> io.TextIOBase: ...
@overload
def pipe(write: Callable[[Any], object], /, *, text: bool, **options: Unpack[Options]) -> Any: ...
def pipe(
    write: Callable[[Any], object],
    /,
    *,
    text: bool = False,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = "\n",
    isolate: bool = False,
    thread: bool = False,
) -> Any:
    """Return a readable file of what `write(file)` writes.

    The writer runs only as far as the reads need. Its error comes out of a read, after the data
    before it. Closing or dropping the file closes the writer.

    :param text: Both files are `str`.
    :param encoding: The writer's file is text, and the one returned is bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, on each file that is text, but the default translates nothing.
    :param isolate: `write` keeps a copy of the context variables of the first read.
    :param thread: Run `write` on a thread of its own; any thread may then read or write.
    """
    codec = check_mode(text, encoding, errors, newline)
    outlet = Outlet(_CHUNK, text, thread)
    writer = chunks_from(write, outlet, codec, isolate, thread)
    inlet = _PipeInlet(writer, outlet, codec if text else None)
    return _TextPipe(inlet, ALL, inlet.codec) if inlet.codec else _BinaryPipe(inlet, ALL)


class _PipeInlet(Inlet):
    """Gets each piece by running the writer."""

    def __init__(self, writer: Generator[Any, None, Any], outlet: Outlet, codec: Codec | None):
        super().__init__(codec)
        self.writer = writer
        self.unseen: Exception | None = None  # the writer's error, until a call has raised it
        self.refusal: Exception | None = None  # of a read, until another succeeds
        self._failed = False
        self._outlet = outlet

    def wait(self, need: int, may_be_short: bool) -> None:
        if not self._failed:
            self._run_writer(need)
        if self._failed and not (self.pieces or may_be_short):
            self.raise_unseen()
            raise CoroutineError(
                f"cannot read on: {self.writer!r} failed or was closed, so the data is not whole; "
                "make a new pipe"
            )

    def _run_writer(self, need: int) -> None:
        self._outlet.least = need
        try:
            chunk = next(self.writer, None)
        except Exception as error:
            error.with_traceback(user_traceback(error))  # ours would keep the file
            if not self.writer.done:
                if isinstance(error, ValueError):  # "generator already executing"
                    error.add_note("Another read of this pipe is running its writer; take turns.")
                self.refusal = error
                raise
            self.unseen, chunk = error, None
        self.refusal = None
        if chunk is not None:
            self.add(chunk.encode(*ANY_STR) if self.codec else chunk)
            return
        self.add(b"", final=True)
        try:
            self.writer.result()
            self.ended = True
        except CoroutineError:
            self._failed = True

    def raise_unseen(self) -> None:
        try:
            if self.unseen is not None:
                reraise(self.unseen)
        finally:
            self.unseen = None


class _Pipe(Reader):
    _inlet: _PipeInlet

    def __del__(self) -> None:
        """Leave the close to the drop of the writer, which knows when that is safe."""
        if self._inlet.unseen is not None:
            report_unraisable(self._inlet.unseen, self)

    def close(self) -> None:
        inlet = self._inlet
        try:
            inlet.writer.close()
        except BaseException:
            if inlet.writer.done:  # or else the close was refused, and changes nothing
                super().close()
            raise
        super().close()
        refusal, inlet.refusal = inlet.refusal, None
        if refusal is not None and id(refusal) not in error_chain(sys.exception()):
            refusal.add_note("A read was refused with this, and the rest was never read.")
            inlet.unseen, refusal = refusal, None
        inlet.raise_unseen()


class _BinaryPipe(_Pipe, BinaryReader):
    pass


class _TextPipe(_Pipe, TextReader):
    pass
