"""What has arrived for a reader, decoded once, with the means to tell the bytes it has not read."""

from __future__ import annotations

import codecs
import io
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections import deque
from typing import Final, NamedTuple

from .options import Codec

_BLOCK: Final = 1 << 15  # text is held at 4 bytes a character, so only this much at a time


class Piece(NamedTuple):
    """Some of the input."""

    data: bytes
    text: str = ""
    state: tuple[bytes, int] = b"", 0  # the decoder's, before `data`


class Inlet(ABC):
    """The pieces that a reader has yet to take."""

    def __init__(self, codec: Codec | None) -> None:
        self.codec = codec
        self.pieces: deque[Piece] = deque()
        self.ended = False  # set after the last piece is added, as another thread may be reading
        self._decoder = codec and _decoder(codec)

    @abstractmethod
    def wait(self, need: int, may_be_short: bool) -> None:
        """Wait for a piece or the end, for a read that lacks `need` bytes or characters."""

    def take(self, need: int, may_be_short: bool) -> Piece | None:
        """Return the next piece, or None if the read must make do with what it has."""
        if not (self.ended or self.pieces):
            self.wait(need, may_be_short)
        return self.pieces.popleft() if self.pieces else None

    def add(self, data: bytes, final: bool = False) -> None:
        """Add all of `data` or, if it will not decode, none."""
        decoder = self._decoder
        if decoder is None:
            self.pieces += [Piece(data)] if data else []
            return
        pieces, first = [], decoder.getstate()
        try:
            for at in range(0, len(data) or final, _BLOCK):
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


def bytes_after(piece: Piece, count: int, codec: Codec) -> bytes:
    """Return the bytes of `piece` that its first `count` characters did not use."""
    data = piece.state[0] + piece.data
    lenient = codec._replace(errors="replace") if codec.errors == "strict" else codec

    def characters(end: int, final: bool = False) -> int:
        decoder = _decoder(lenient)
        decoder.setstate((b"", piece.state[1]))
        return len(decoder.decode(data[:end], final))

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
