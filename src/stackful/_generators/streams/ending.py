"""How a stream remembers a refused read or write, which a library may swallow."""

from __future__ import annotations

from typing import NoReturn

from ..._base import NOTHING, CoroutineError
from ..._core import Fiber
from ..pull import Stop


class StreamStop(Stop):
    """Makes a refusal the stream's error, unless the same call is then made again with success."""

    __slots__ = ("_call",)

    def __init__(self, noun: str) -> None:
        super().__init__(noun=noun)
        self._call: object = NOTHING

    def refused(self, fiber: Fiber, message: str, call: object) -> NoReturn:
        """Raise a refusal. `call` tells its repetition from other calls, or is NOTHING."""
        self._call = call if self._lost is None or self._call == call else NOTHING
        try:
            raise CoroutineError(message)
        except CoroutineError as refusal:
            self.failed(fiber, refusal)
            raise

    def allowed(self, call: object) -> None:
        """Forget the refusal if this call, the first since, repeats it."""
        if self._call is not NOTHING and self._call == call:
            self._lost = None
        self._call = NOTHING
