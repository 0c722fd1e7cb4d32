"""The files that a `Feeder` gives its reader, and that `pipe` returns.

Nothing is consumed until a read returns, and `unused` knows the rest to the byte. io's own
readers cannot tell that, and lose what they have gathered if a read under them fails.
"""

from __future__ import annotations

import io
import sys
from collections import deque
from itertools import islice
from typing import Any, Final

from .inlet import Inlet, Piece, bytes_after
from .options import ANY_STR, Codec

ALL: Final = sys.maxsize


class Reader(io.IOBase):
    """What the binary and the text file share."""

    def __init__(self, inlet: Inlet, min_read: int) -> None:
        self._inlet = inlet
        self._min_read = min_read

    def readable(self) -> bool:
        return True

    def _wanted(self, size: int | None) -> tuple[int, int]:
        """Return the least and the most that `read(size)` gives before the end."""
        if self.closed:
            raise ValueError("I/O operation on closed file")
        if size is None or size < 0:
            return ALL, ALL
        return min(size, self._min_read), size


class BinaryReader(Reader, io.BufferedIOBase):
    """Bytes."""

    mode = "rb"

    def __init__(self, inlet: Inlet, min_read: int) -> None:
        super().__init__(inlet, min_read)
        self._data = bytearray()

    def _unused(self) -> bytes:
        return bytes(self._data)

    def _wait_for(self, count: int) -> None:
        """Wait until there are `count` bytes, or no more will come."""
        data = self._data
        while len(data) < count:
            piece = self._inlet.take(count - len(data), bool(data) and count < ALL)
            if piece is None:
                break
            data += piece.data

    def _take(self, count: int) -> bytes:
        taken = self._data[:count]
        del self._data[:count]
        return bytes(taken)

    def read(self, size: int | None = -1, /) -> bytes:
        least, most = self._wanted(size)
        self._wait_for(least)
        return self._take(most)

    def read1(self, size: int = -1, /) -> bytes:
        most = self._wanted(size)[1]
        self._wait_for(min(most, 1))
        return self._take(most)

    def peek(self, size: int = 0, /) -> bytes:
        self._wait_for(self._wanted(1)[0])
        # Bounded, or a parser that peeks at every record would take quadratic time.
        return bytes(self._data[: io.DEFAULT_BUFFER_SIZE])

    def readline(self, size: int | None = -1, /) -> bytes:
        most, searched, data = self._wanted(size)[1], 0, self._data
        while (at := data.find(b"\n", searched, most)) < 0:
            searched = len(data)
            if searched >= most or (piece := self._inlet.take(1, searched > 0)) is None:
                return self._take(most)
            data += piece.data
        return self._take(at + 1)


class TextReader(Reader, io.TextIOBase):
    """Text. A read that its `StringIO` can answer in full goes no further."""

    __slots__ = ("_end", "_text")

    mode = "r"

    def __init__(self, inlet: Inlet, min_read: int, codec: Codec) -> None:
        super().__init__(inlet, min_read)
        self._codec = codec
        self._end = codec.newline or "\n"  # the usual end of a line, which is quick to look for
        self._ends = ("\n", "\r") if codec.newline == "" else (self._end,)
        self._text: Any = io.StringIO()
        self._taken: deque[Piece] = deque()  # from the one that holds the last character read
        self._skipped = 0  # how many of their characters come before `_text`

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._codec.encoding

    @property
    def errors(self) -> str | None:  # type: ignore[override]
        return None if self._codec[:2] == ANY_STR else self._codec.errors

    def __next__(self) -> str:  # type: ignore[override]
        line: str = self._text.readline()
        if self._end in line or line.endswith(self._ends):
            return line
        if line := self._read_on(line, -1, line=True):
            return line
        raise StopIteration

    def readline(self, size: int | None = -1, /) -> str:  # type: ignore[override]
        line: str = self._text.readline(size)
        if line.endswith(self._ends) or (line and len(line) == size):
            return line
        return self._read_on(line, size, line=True) if size != 0 or self.closed else ""

    def read(self, size: int | None = -1, /) -> str:
        text: str = self._text.read(size)
        if text and len(text) == size:
            return text
        return self._read_on(text, size, line=False) if size != 0 or self.closed else ""

    def close(self) -> None:
        self._load("")  # so that every read goes on to the check
        super().close()

    def _read_on(self, head: str, size: int | None, *, line: bool) -> str:
        """Finish a read whose `head` was all that the buffer had left."""
        least, most = self._wanted(size)
        self._skipped -= len(head)
        self._load("")
        inlet, parts, count, last = self._inlet, [head], len(head), head[-1:]
        ended = False
        try:
            while count < most and (line or count < least or inlet.pieces):
                piece = inlet.take(1 if line else least - count, count > 0 and (line or most < ALL))
                if ended := piece is None:
                    break
                self._taken.append(piece)
                parts.append(piece.text)
                count, last = count + len(piece.text), last[-1:] + piece.text
                if line and any(end in last for end in self._ends):
                    break
        except BaseException:
            self._load("".join(parts))
            raise
        text = "".join(parts)
        if ended:  # bytes that made no character are consumed too
            self._taken.clear()
            self._skipped = 0
            return text
        if line:
            self._load(text)
            return self.readline(size)
        self._skipped += min(most, count)
        self._load(text[most:])
        return text[:most]

    def _load(self, text: str) -> None:
        """Replace the rest of the buffer, and let go of the pieces that have been read."""
        self._skipped += self._text.tell()
        while self._taken and self._skipped > len(self._taken[0].text):
            self._skipped -= len(self._taken.popleft().text)
        # As unpickling does: the constructor would translate the line endings.
        self._text.__setstate__((text, self._codec.newline, 0, None))

    def _unused(self) -> bytes:
        count, pieces = self._skipped + self._text.tell(), self._taken.copy()
        while pieces and count > len(pieces[0].text):
            count -= len(pieces.popleft().text)
        first = bytes_after(pieces[0], count, self._codec) if pieces else b""
        return first + b"".join(piece.data for piece in islice(pieces, 1, None))
