"""The files that a `Feeder` gives its reader and that `pipe` returns, and the input behind them.

Nothing is consumed until a read returns, and `unused` knows the rest to the byte. io's own
readers cannot tell that, and lose what they have gathered if a read under them fails.
"""

import codecs
import io
import sys
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import deque
from typing import Any, Final, NamedTuple

from ..ledger import Ledger
from .file import ANY_STR, Codec, StreamFile

_BLOCK: Final = 1 << 15  # text is held at 4 bytes a character, so only this much at a time
ALL: Final = sys.maxsize
_SMALL: Final = 512  # pieces are joined up to this size, so that a trickle takes little memory


class Piece(NamedTuple):
    """Some of the input."""

    data: bytes
    text: Any  # what reads give for it: for a binary file, `data` itself
    state: tuple[bytes, int] = b"", 0  # the decoder's, before `data`


class Backlog(ABC):
    """The pieces that a reader has yet to take."""

    def __init__(self, codec: Codec | None, ledger: Ledger) -> None:
        self.codec = codec
        self.ledger = ledger
        self.pieces: deque[Piece] = deque()
        self.ended = False  # set after the last piece is added, as another thread may be reading
        self._decoder = None if codec is None else _decoder(codec)

    @abstractmethod
    def wait(self, need: int) -> None:
        """Wait for more input or the end, for a read that lacks `need` bytes or characters."""

    @abstractmethod
    def check_process(self) -> None:
        """Refuse a read in a forked child, if the input belongs to the parent."""

    def take(self, need: int) -> Piece | None:
        """Return the next piece, or None at the end."""
        while not (self.ended or self.pieces):
            self.wait(need)
        return self.pieces.popleft() if self.pieces else None

    def add(self, data: bytes, final: bool = False, decode: bool = True) -> None:
        """Add all of `data` or, if it will not decode, none.

        `decode` is False once the reader has ended, when the data can only go to `unused`.
        """
        decoder = self._decoder
        if decoder is None or not decode:
            if data:
                self.pieces.append(Piece(data, data if decoder is None else ""))
            return
        pieces, first = [], decoder.getstate()
        starts = [0] if final and not data else range(0, len(data), _BLOCK)
        try:
            for at in starts:
                block, state = data[at : at + _BLOCK], decoder.getstate()
                pieces.append(Piece(block, decoder.decode(block, final), state))
        except BaseException as error:
            decoder.setstate(first)
            if isinstance(error, UnicodeDecodeError) and at:  # place it in `data`, not the block
                shift = len(first[0]) + at - len(state[0])
                error.object = first[0] + data
                error.start, error.end = error.start + shift, error.end + shift
            raise
        self.pieces += pieces


def _bytes_after(piece: Piece, count: int, codec: Codec | None) -> bytes:
    """Return the bytes of `piece` that its first `count` characters did not use."""
    if codec is None:
        return piece.data[count:]
    data = piece.state[0] + piece.data
    lenient = codec._replace(errors="replace") if codec.errors == "strict" else codec

    def characters(end: int, final: bool = False) -> int:
        decoder = _decoder(lenient)
        decoder.setstate((b"", piece.state[1]))
        try:
            return len(decoder.decode(data[:end], final))
        except UnicodeDecodeError:  # `end` is inside a character, and `errors` cannot handle that
            return count + 1

    end = bisect_left(range(len(data)), count, key=characters)
    # A lone "\r", or a bad byte, comes out only with the start of the character after it.
    while end and characters(end, final=True) > count:
        end -= 1
    return data[end:]


def _decoder(codec: Codec) -> codecs.IncrementalDecoder | io.IncrementalNewlineDecoder:
    decoder = codecs.getincrementaldecoder(codec.encoding)(codec.errors)
    if codec.newline:
        return decoder
    return io.IncrementalNewlineDecoder(decoder, translate=codec.newline is None)


class Reader(StreamFile):
    """A readable file, of text if the backlog has a codec and otherwise of bytes.

    Input moves from the backlog to `_taken`, which is the true record of what is unread. `_buffer`
    holds a copy of that text in one of io's own files, so that most reads need no more than it.
    """

    __slots__ = ("_buffer", "_end", "_ends")

    def __init__(self, backlog: Backlog, min_read: int) -> None:
        self._backlog = backlog
        self._min_read = min_read
        self._buffer: Any = io.StringIO() if backlog.codec else io.BytesIO()
        self._empty = self._buffer.getvalue()
        newline = backlog.codec.newline if backlog.codec else b"\n"
        self._ends: Any = ("\n", "\r") if newline == "" else (newline or "\n",)  # of a line
        # The usual line end. For bytes it is an int, which `in` finds fastest.
        self._end = self._ends[0] if backlog.codec else ord("\n")
        self._taken: deque[Piece] = deque()  # from the one that holds the last character read
        self._skipped = 0  # how many of their characters come before the buffer
        self._passed = 0  # how many characters come before them

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1, /) -> Any:
        data = self._buffer.read(size)
        if data and len(data) == size:
            return data
        return self._read_on(data, size, ALL if size is None or size < 0 else self._min_read)

    def readline(self, size: int | None = -1, /) -> Any:
        line = self._buffer.readline(size)
        if line.endswith(self._ends) or (line and len(line) == size):
            return line
        return self._read_on(line, size, None)

    def __next__(self) -> Any:
        line = self._buffer.readline()
        if self._end in line or line.endswith(self._ends):
            return line
        if line := self._read_on(line, -1, None):
            return line
        raise StopIteration

    def close(self) -> None:
        self._leave_fast_path()
        super().close()

    def _read_on(self, head: Any, size: int | None, enough: int | None) -> Any:
        """Finish a read of `size`, for which the buffer held only `head`.

        It may return short once it has `enough`. If that is None, it reads one line.
        """
        if size == 0 and not self.closed:
            return head
        most = ALL if size is None or size < 0 else size
        self._skipped -= len(head)  # put `head` back, so that a failed wait loses nothing
        ended = self._gather(None if enough is None else min(most, enough), most)
        data = self._unread()
        if ended:  # bytes that made no character are consumed too
            self._passed += self._skipped + len(data)
            self._taken.clear()
            self._skipped = 0
            return data
        if enough is None:
            self._load(data)
            return self.readline(size)
        self._skipped += min(most, len(data))
        self._load(data[most:])
        return data[:most]

    def _gather(self, least: int | None, most: int) -> bool:
        """Take pieces until `least` is unread, or a line. Return True if no more will come."""
        if self.closed:
            raise ValueError("I/O operation on closed file")
        self._backlog.check_process()
        self._load(self._empty)
        backlog, taken = self._backlog, self._taken
        last = self._unread()  # for a line, the text that has yet to be searched for its end
        if self._seeker is not None:
            backlog.ledger.remember(self._take_missed_seek())
        count = len(last)
        while count < most:
            if least is None and any(end in last for end in self._ends):
                break
            if least is not None and count >= least and not backlog.pieces:
                break
            need = 1 if least is None else least - count
            if (piece := backlog.take(need)) is None:
                return True
            count += len(piece.text)
            if least is None:
                last = last[-1:] + piece.text
            if taken and len(taken[-1].data) + len(piece.data) <= _SMALL:
                data = taken[-1].data + piece.data
                text = taken[-1].text + piece.text if backlog.codec else data
                taken[-1] = Piece(data, text, taken[-1].state)
            else:
                taken.append(piece)
        return False

    def _unread(self) -> Any:
        """Return all that has been taken and not read, while the buffer is empty."""
        parts = [piece.text for piece in self._taken]
        if parts:
            parts[0] = parts[0][self._skipped :]
        return self._empty.join(filter(None, parts))

    def _load(self, data: Any) -> None:
        """Replace the rest of the buffer, and let go of the pieces that have been read."""
        self._skipped += self._buffer.tell()
        while self._taken and self._skipped > len(self._taken[0].text):
            length = len(self._taken.popleft().text)
            self._skipped -= length
            self._passed += length
        if codec := self._backlog.codec:
            # As unpickling does: the constructor would translate the line endings.
            self._buffer.__setstate__((data, codec.newline, 0, None))
        else:
            self._buffer = io.BytesIO(data)

    def _unused(self) -> list[bytes]:
        """Return the parts of the input that no read has consumed, as they were before decoding."""
        count, pieces = self._skipped + self._buffer.tell(), self._taken.copy()
        while pieces and count > len(pieces[0].text):
            count -= len(pieces.popleft().text)
        first = _bytes_after(pieces.popleft(), count, self._backlog.codec) if pieces else b""
        return [first, *(piece.data for piece in pieces + self._backlog.pieces.copy())]

    def _has_begun(self) -> bool:
        return bool(self._passed or self._taken or self._backlog.ended)

    def _goes_astray(self, offset: int, whence: int) -> bool:
        """Only a seek back does harm. A library that cannot seek ahead reads its way there."""
        position = self._passed + self._skipped + self._buffer.tell()
        return bool(offset < position) if whence == io.SEEK_SET else offset < 0

    def _leave_fast_path(self) -> None:
        if not self._buffer.closed:  # the collector may have finalised the buffer first
            self._load(self._empty)


class BinaryReader(Reader, io.BufferedIOBase):
    """Bytes."""

    mode = "rb"

    def read1(self, size: int = -1, /) -> Any:
        return self._buffer.read(size) or self._read_on(b"", size, 1)

    def peek(self, size: int = 0, /) -> Any:
        # Bounded, or a parser that peeks at every record would take quadratic time.
        if not (data := self._buffer.read(io.DEFAULT_BUFFER_SIZE)):
            self._gather(1, 1)
            self._load(self._unread())
            data = self._buffer.read(io.DEFAULT_BUFFER_SIZE)
        self._buffer.seek(-len(data), io.SEEK_CUR)
        return data


class TextReader(Reader, io.TextIOBase):
    """Text."""

    mode = "r"

    @property
    def encoding(self) -> str | None:  # type: ignore[override]
        codec = self._backlog.codec
        return None if codec is None else codec.encoding

    @property
    def errors(self) -> str | None:  # type: ignore[override]
        codec = self._backlog.codec
        return codec.errors if codec and codec[:2] != ANY_STR else None
