"""The files that a `Feeder` gives its reader."""

from __future__ import annotations

import codecs
import io
import sys
from typing import Any

from ..._base import CoroutineError
from ..._core import Fiber, obstacle, yield_named


class Inlet:
    """What has been fed and not consumed. Nothing leaves it until a read returns."""

    __slots__ = ("data", "ended", "fiber", "min_read")

    def __init__(self, min_read: int) -> None:
        self.data = bytearray()
        self.ended = False
        self.min_read = min_read
        self.fiber: Any = None  # set while the reader runs

    def more(self) -> bool:
        """Wait for the next feed. Return False at the end of the file."""
        fiber: Fiber | None = self.fiber
        if fiber is not None and fiber.closing:
            raise GeneratorExit
        if not self.ended:
            if fiber is None:
                raise CoroutineError("cannot wait for more data: the Feeder's reader has returned")
            if reason := obstacle(fiber):
                raise CoroutineError(f"cannot wait for more data: {reason}")
            data = yield_named(fiber, None)
            if data is None:
                self.ended = True
            else:
                self.data += data
        return not self.ended

    def wait_for(self, count: int) -> None:
        """Wait until there are `count` bytes, or the file has ended."""
        while len(self.data) < count and self.more():
            pass

    def take(self, count: int) -> bytes:
        """Consume up to `count` bytes."""
        with memoryview(self.data) as view:
            taken = bytes(view[:count])
        del self.data[:count]
        return taken

    def wanted(self, size: int | None) -> tuple[int, int]:
        """Return the least and the most that `read(size)` gives before the end."""
        if size is None or size < 0:
            return sys.maxsize, sys.maxsize
        return min(size, self.min_read), size


class _Reader(io.IOBase):
    _inlet: Inlet

    def _open_inlet(self) -> Inlet:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        return self._inlet

    def readable(self) -> bool:
        return True


class BinaryReader(_Reader, io.BufferedIOBase):
    """Bytes, with no read-ahead."""

    mode = "rb"

    def __init__(self, inlet: Inlet) -> None:
        self._inlet = inlet

    def read(self, size: int | None = -1, /) -> bytes:
        inlet = self._open_inlet()
        least, most = inlet.wanted(size)
        inlet.wait_for(least)
        return inlet.take(most)

    def read1(self, size: int = -1, /) -> bytes:
        inlet = self._open_inlet()
        most = inlet.wanted(size)[1]
        inlet.wait_for(min(most, 1))
        return inlet.take(most)

    def peek(self, size: int = 0, /) -> bytes:
        inlet = self._open_inlet()
        inlet.wait_for(1)
        # Bounded, or a parser that peeks at every record would take quadratic time.
        return bytes(inlet.data[: io.DEFAULT_BUFFER_SIZE])

    def readline(self, size: int | None = -1, /) -> bytes:
        inlet = self._open_inlet()
        most, searched = inlet.wanted(size)[1], 0
        while (at := inlet.data.find(b"\n", searched, most)) < 0:
            searched = len(inlet.data)
            if searched >= most or not inlet.more():
                return inlet.take(most)
        return inlet.take(at + 1)


class TextReader(_Reader, io.TextIOBase):
    """Text that decodes only the bytes it returns; `TextIOWrapper` would read ahead."""

    mode = "r"

    def __init__(self, inlet: Inlet, encoding: str, errors: str) -> None:
        self._inlet = inlet
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        # One byte of the encoded line feed: the last that is not padding.
        self._line_feed = "\n".encode(encoding).rstrip(b"\0")[-1]
        self._surplus = ""  # a few codecs give several characters for one byte

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def read(self, size: int | None = -1, /) -> str:
        return self._decode(*self._open_inlet().wanted(size), line=False)

    def readline(self, size: int | None = -1, /) -> str:  # type: ignore[override]
        most = self._open_inlet().wanted(size)[1]
        return self._decode(most, most, line=True)

    def _decode(self, least: int, most: int, *, line: bool) -> str:
        data, decoder = self._inlet.data, self._decoder
        parts, count, used, state = [self._surplus], len(self._surplus), 0, decoder.getstate()
        try:
            while count < most and not (line and "\n" in parts[-1]):
                if used == len(data):
                    if count >= least:
                        break
                    if not self._inlet.more():
                        parts.append(decoder.decode(b"", True))
                        break
                end = min(len(data), used + most - count)  # no character is under one byte
                if line and decoder.getstate()[0]:
                    end = min(end, used + 1)  # inside a character, which may be the line feed
                elif line:
                    end = data.find(self._line_feed, used, end) + 1 or end
                parts.append(decoder.decode(data[used:end]))
                count, used = count + len(parts[-1]), end
        except BaseException:
            decoder.setstate(state)
            raise
        pending, flags = decoder.getstate()
        if 0 < len(pending) <= used:  # half a character is not consumed
            decoder.setstate((b"", flags))
            used -= len(pending)
        del data[:used]
        text = "".join(parts)
        end = min(most, (line and text.find("\n") + 1) or most)
        self._surplus = text[end:]
        return text[:end]
