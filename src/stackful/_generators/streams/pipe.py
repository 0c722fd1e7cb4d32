"""`pipe`: read, as a file, what a function writes to one."""

import io
from collections.abc import Callable
from typing import Any, Final, Literal, Unpack, overload

from ..._base import CoroutineError, put_at_root, reraise
from ..._core import running
from ..generator import Generator
from ..ledger import Ledger, add_note, must_stop
from .chunks import Chunker, Options, chunks_from
from .file import ANY_STR, Codec, check_mode
from .readers import ALL, Backlog, BinaryReader, Reader, TextReader

_CHUNK: Final = 65536


# The types are those that `open` gives, so that the file passes wherever one of those does.
@overload
def pipe(
    write: Callable[[Any], object], /, *, text: Literal[False] = ..., **options: Unpack[Options]
) -> io.BufferedReader: ...
@overload
def pipe(
    write: Callable[[Any], object], /, *, text: Literal[True], **options: Unpack[Options]
) -> io.TextIOWrapper: ...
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
    stop: Any = ...,
    isolate: bool = True,
    thread: bool = False,
) -> Any:
    """Return a readable file of what `write(file)` writes.

    The writer runs only as far as the reads need. Its error comes out of the first read that the
    data before it cannot fill. Closing or dropping the file closes the writer.

    :param text: Both files are `str`.
    :param encoding: The writer's file is text, and the one returned is bytes in this encoding.
    :param errors: As for `open`.
    :param newline: As for `open`, on each file that is text, but the default translates nothing.
    :param stop: As for `chunks`.
    :param isolate: `write` keeps a copy of the context variables of the first read, so what it sets
        stays inside. With False it shares them.
    :param thread: Run `write` on a thread of its own; any thread may then read or write.
    """
    codec = check_mode(text, encoding, errors, newline)
    chunker = Chunker(_CHUNK, text, thread, stop)
    writer = chunks_from(write, chunker, codec, isolate, thread)
    backlog = _PipeBacklog(writer, chunker, codec if text else None)
    return _TextPipe(backlog, ALL) if text else _BinaryPipe(backlog, ALL)


class _PipeBacklog(Backlog):
    """Gets each piece by running the writer."""

    def __init__(self, writer: Generator[Any, None, Any], chunker: Chunker, codec: Codec | None):
        super().__init__(codec, Ledger("pipe"))
        self.writer = writer
        self._chunker = chunker
        self.refusal: Exception | None = None  # why the last read could not resume the writer
        self._has_failed = False

    def wait(self, need: int) -> None:
        if self._has_failed:
            raise self._not_whole() from self.ledger.first_loss()
        self._chunker.least = need
        try:
            chunk = next(self.writer, None)
        except BaseException as error:
            self._on_error(error)
            raise
        self._forget_refusal()
        if chunk is not None:
            self.add(chunk.encode(*ANY_STR) if self.codec else chunk)
        elif self.writer._fiber.closing:
            self._has_failed = True
        else:
            self.add(b"", final=True)
            self.ended = True

    def check_process(self) -> None:
        self._chunker.ending.check_process("read")

    def _on_error(self, error: BaseException) -> None:
        """Take note of the error of a read, which a library may be about to swallow."""
        self._forget_refusal()
        if self.writer._fiber.is_spent:
            self._has_failed = True
            self.ledger.explain(error)
            self.ledger.remember(error)
        elif isinstance(error, Exception):  # the read was refused, and may be tried again
            if isinstance(error, ValueError):  # "generator already executing"
                add_note(error, "Another read of this pipe is running its writer; take turns.")
            self.refusal = error
            self.ledger.remember(error)

    def _forget_refusal(self) -> None:
        if self.refusal is not None:
            self.ledger.forget(self.refusal)
            self.refusal = None

    def _not_whole(self) -> CoroutineError:
        """Make the error for a read that comes after the writer's has been raised."""
        kind: Any = CoroutineError
        cause = self.ledger.first_loss()
        if cause is not None and must_stop(running(), cause):
            # The library has swallowed an exit or a cancellation. Raise an error that is both that
            # and an `Exception`, so that the library gives up and the program still stops.
            kind = type(type(cause).__name__, (kind, type(cause)), {})
        error: CoroutineError = kind(
            f"cannot read on: {self.writer!r} failed or was closed, so the data is not whole; "
            "make a new pipe"
        )
        return error


class _Pipe(Reader):
    _backlog: _PipeBacklog

    def __del__(self) -> None:
        """Do nothing: dropping the writer closes it, once that is safe."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._close(error)

    def close(self) -> None:
        self._close(None)

    def _close(self, leaving: BaseException | None) -> None:
        """Close the writer, and pass on a loss. `leaving` is the error that ends the block."""
        backlog = self._backlog
        try:
            backlog.writer.close()
        except BaseException:
            if backlog.writer.done:  # or else the close was refused, and changes nothing
                super().close()
            raise
        super().close()
        loss = backlog.ledger.take_loss()
        if loss is None and leaving is None:
            loss = backlog.refusal  # whoever saw it, no read has made up for it
        backlog.refusal = None
        try:
            if isinstance(loss, Exception) and isinstance(leaving, Exception):
                put_at_root(leaving, loss)  # a library has raised its own error in place of that
            elif loss is not None:
                reraise(loss)
        finally:
            del loss  # its traceback owns this frame


class _BinaryPipe(_Pipe, BinaryReader):
    """A pipe that gives bytes."""


class _TextPipe(_Pipe, TextReader):
    """A pipe that gives text."""
