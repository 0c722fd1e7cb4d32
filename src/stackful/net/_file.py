"""The raw file under `Stream.makefile`."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

from .._base import uninterruptible
from ..tasks import Cancelled
from ..tasks._kernel import begin_wait


@uninterruptible
class RawFile(io.RawIOBase):
    """Reads from and writes to a stream, blocking only the task."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._torn = False

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        data = self._call(self._stream.receive, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def write(self, data: Any, /) -> int:
        self._call(self._stream.send_all, data)
        return len(data)

    def _call(self, method: Callable[[Any], Any], argument: object) -> Any:
        if self._torn:
            begin_wait()  # while the cancellation is still unwinding, that is what to raise
            raise OSError(
                "this file was cancelled in mid-call, and may have lost or repeated data; "
                "close the stream, or use receive(), which a time-out does not harm"
            )
        try:
            return method(argument)
        except Cancelled:
            self._torn = True
            raise
