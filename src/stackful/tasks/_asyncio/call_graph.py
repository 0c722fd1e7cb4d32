"""A task's frames, in the shape in which asyncio's tools look for them: a chain of coroutines."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import cached_property
from itertools import takewhile
from types import FrameType
from typing import Any, NoReturn

from ..._base import CoroutineError
from ..._core import Fiber, frames_of
from .._kernel import Runner

Note = Callable[[object, object], None]

# From Python 3.14.
note_awaited: Note = getattr(asyncio, "future_add_to_awaited_by", lambda future, task: None)
note_not_awaited: Note = getattr(asyncio, "future_discard_from_awaited_by", lambda *both: None)


class Calls(Coroutine[Any, Any, Any]):
    """Stands for one frame of a task, and "awaits" the next. The last awaits what the task does."""

    cr_running, cr_origin = False, None

    def __init__(self, name: str, runner: Runner | None, at: int = 0) -> None:
        self.__name__ = self.__qualname__ = name
        self.cr_suspended = runner is not None
        self.cr_state = "CORO_SUSPENDED" if runner else "CORO_CLOSED"
        self._runner, self._at = runner, at

    @cached_property
    def _frames(self) -> list[FrameType]:
        frames: list[FrameType] = []
        link: Fiber | None = self._runner._fiber if self._runner else None
        while link is not None and (link.runner is None or link.runner is self._runner):
            frames += frames_of(link)
            link = link.child
        if self._runner and self._runner._fiber.is_plain_code:  # it waits by running the loop
            frames = list(takewhile(lambda frame: not is_the_loops(frame), frames))
        return frames

    @property
    def cr_frame(self) -> FrameType | None:
        return self._frames[self._at] if self._frames else None

    @property
    def cr_code(self) -> Any:
        return None if self.cr_frame is None else self.cr_frame.f_code

    @property
    def cr_await(self) -> Any:
        if self._at + 1 < len(self._frames):
            inner = Calls(self.__name__, self._runner, self._at + 1)
            inner._frames = self._frames  # the whole chain shares one walk of the stack
            return inner
        waiter = None if self._runner is None else self._runner.waiter
        return getattr(waiter, "steps", None)

    def __await__(self, *_: Any) -> NoReturn:
        raise CoroutineError("this only describes a task; await the asyncio.Task that gave it")

    send = throw = close = __await__


def is_the_loops(frame: FrameType) -> bool:
    """Tell whether a frame is part of running an asyncio loop."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("asyncio", "selectors")
