"""`pipe`: read, as a file, what a function writes to one."""

import io
import sys
import traceback
from collections.abc import Callable
from typing import Any, Final, Literal, Unpack, overload

from ..._base import CoroutineError, error_chain, report_unraisable, reraise, user_traceback
from ..._core import frames_of, running
from ..generator import Generator
from ..pull import put_at_root
from .chunks import Chunker, Options, chunks_from
from .file import ANY_STR, Codec, check_mode
from .readers import ALL, Backlog, BinaryReader, Reader, TextReader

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
    stop: Any = ...,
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
    :param stop: As for `chunks`.
    :param isolate: `write` keeps a copy of the context variables of the first read.
    :param thread: Run `write` on a thread of its own; any thread may then read or write.
    """
    codec = check_mode(text, encoding, errors, newline)
    chunker = Chunker(_CHUNK, text, thread, stop)
    writer = chunks_from(write, chunker, codec, isolate, thread)
    backlog = _PipeBacklog(writer, chunker, codec if text else None)
    return (_TextPipe if text else _BinaryPipe)(backlog, ALL)


class _PipeBacklog(Backlog):
    """Gets each piece by running the writer."""

    def __init__(self, writer: Generator[Any, None, Any], chunker: Chunker, codec: Codec | None):
        super().__init__(codec)
        self.writer = writer
        self.cause: BaseException | None = None  # the first error that cost the reader data
        self.unraised = False  # no call has raised `cause` yet
        self.refusal: Exception | None = None  # why the last read could not resume the writer
        self._failed = False
        self._chunker = chunker

    def remember(self, error: BaseException | None) -> None:
        self.cause = self.cause or error

    def wait(self, need: int, may_be_short: bool) -> None:
        if not self._failed:
            self._run_writer(need)
        if not self._failed or self.pieces or may_be_short:
            return
        if self.unraised and self.cause is not None:
            self.unraised = False
            reraise(self.cause)
        kind: Any = CoroutineError
        if self.cause is not None and _must_still_stop(self.cause):
            # The library has swallowed an exit or a cancellation. Raise an error that is both that
            # and an `Exception`, so that the library gives up and the program still stops.
            kind = type(type(self.cause).__name__, (kind, type(self.cause)), {})
        raise kind(
            f"cannot read on: {self.writer!r} failed or was closed, so the data is not whole; "
            "make a new pipe"
        ) from self.cause

    def _run_writer(self, need: int) -> None:
        self._chunker.least = need
        try:
            chunk = next(self.writer, None)
        except Exception as error:
            error.with_traceback(user_traceback(error))  # our frames would keep the file alive
            if not self.writer.done:
                if isinstance(error, ValueError):  # "generator already executing"
                    error.add_note("Another read of this pipe is running its writer; take turns.")
                self.refusal = error
                raise
            if self.cause is not None:
                put_at_root(error, self.cause)
            self.cause, self.unraised, chunk = error, True, None
        except BaseException as stop:
            self.remember(stop if self.writer.done else None)
            raise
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

    def take_unseen_error(self) -> BaseException | None:
        """Return the error that the code which closes the pipe has yet to see, if any."""
        cause, refusal, self.cause, self.refusal = self.cause, self.refusal, None, None
        leaving = sys.exception()
        if refusal is not None and id(refusal) not in error_chain(leaving):
            refusal.add_note("A read was refused with this, and the rest was never read.")
            return refusal
        if cause is None or (self.unraised and isinstance(cause, Exception)):
            return cause
        if id(cause) in error_chain(leaving) or _came_this_far(cause):
            return None
        if not isinstance(cause, Exception):
            return cause if _must_still_stop(cause) else None
        if leaving is None:
            return cause
        put_at_root(leaving, cause)
        return None


def _came_this_far(error: BaseException) -> bool:
    """Tell whether `error` reached a function that is still running, and so has been seen."""
    reached = {frame for frame, _ in traceback.walk_tb(error.__traceback__)}
    seeker, frames = getattr(error, "seeker", None), frames_of(running(), ours=True)
    return any(frame in reached or frame.f_code is seeker for frame in frames)


def _must_still_stop(error: BaseException) -> bool:
    """Tell whether `error` is an exit, or a cancellation whose scope has not been left."""
    if isinstance(error, (KeyboardInterrupt, SystemExit)):
        return True
    runner = next(filter(None, (link.runner for link in running().chain())), None)
    return runner is not None and bool(runner.is_stopped_by(error))


class _Pipe(Reader):
    _backlog: _PipeBacklog

    def __del__(self) -> None:
        """Report an error that nobody saw. Dropping the writer closes it, once that is safe."""
        if self._backlog.unraised and self._backlog.cause is not None:
            report_unraisable(self._backlog.cause, self)

    def close(self) -> None:
        backlog = self._backlog
        try:
            backlog.writer.close()
        except BaseException:
            if backlog.writer.done:  # or else the close was refused, and changes nothing
                super().close()
            raise
        super().close()
        try:
            if (error := backlog.take_unseen_error()) is not None:
                reraise(error)
        finally:
            error = None  # its traceback owns this frame


class _BinaryPipe(_Pipe, BinaryReader):
    """A pipe that gives bytes."""


class _TextPipe(_Pipe, TextReader):
    """A pipe that gives text."""
