"""How a stream remembers a refused read or write, which a library may swallow."""

from __future__ import annotations

from itertools import takewhile
from typing import Final, NoReturn

from ..._base import NOTHING, CoroutineError
from ..._core import Fiber, running
from ..pull import Stop

_FROM_TASKS: Final = (
    "a stream cannot be suspended from a task, or inside an open nursery; use the file outside "
    "the nursery, or pass thread=True and call it through tasks.to_thread()"
)


class StreamStop(Stop):
    """Makes a refusal the stream's error, unless the same call is then made again with success."""

    __slots__ = ("_call",)

    def __init__(self, noun: str) -> None:
        super().__init__(noun=noun)
        self._call: object = NOTHING

    def refused(
        self, fiber: Fiber, verb: str, reason: str, call: object, costly: bool = True
    ) -> NoReturn:
        """Raise a refusal. `call` tells its repetition from other calls, or is NOTHING."""
        # Tasks and nurseries bar yields but not waits, and their own remedy suits only a generator.
        inner = takewhile(lambda link: link is not fiber.parent, running().chain())
        if any(link.no_yields and not link.no_waits for link in inner):
            reason = _FROM_TASKS
        try:
            raise CoroutineError(f"cannot {verb}: {reason}")
        except CoroutineError as refusal:
            if costly:
                self._call = call if self._lost is None or self._call == call else NOTHING
                self.failed(fiber, refusal)
            raise

    def allowed(self, call: object) -> None:
        """Forget the refusal if this call, the first since, repeats it."""
        if self._call is not NOTHING and self._call == call:
            self._lost = None
        self._call = NOTHING
