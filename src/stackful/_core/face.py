"""How a face of the library describes its coroutine, and gets a fiber for it."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import Context
from types import CodeType
from typing import Any, Final, NamedTuple, Protocol

from .._base import NOTHING
from .fiber import Fiber
from .threaded import ThreadedFiber

_NOT_A_GENERATOR: Final = (
    "a task is not a generator, and no yield crosses one; "
    "send values through a Channel, or use tasks.produce()",
)


class Ending(Protocol):
    """Makes closing sticky, so that yields never suspend again, and has the last word."""

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise in place of the yield where a close arrives, and of every later one."""

    def failed(self, fiber: Fiber, error: Exception, /) -> Any:
        """Return or raise for an `emit` that was refused, or could not make its item."""

    def review(
        self, result: Any, failure: BaseException | None, closing: bool, /
    ) -> tuple[Any, BaseException | None]:
        """Return the result, or NOTHING, and the failure that the resumer is to see."""


class Face(NamedTuple):
    """How one kind of coroutine starts, yields and ends."""

    arguments: Callable[[Fiber], tuple[Any, ...]] | None = None
    """Makes the body's arguments at the start. Any sooner, they would put the fiber in a cycle."""
    divert: Callable[..., Any] | None = None
    """Is called in place of `yield_` and `emit`. The face itself suspends with `yield_named`."""
    item: Callable[..., Any] | None = None
    """Makes the value to yield from the arguments of `yield_` or `emit`."""
    reply: Any = None
    """What a yield returns in place of None."""
    ending: Ending | None = None
    prefetch: int = 0
    """Collect this many values in `fiber.batch` before each suspension."""
    isolate: bool = False
    """Keep a copy of the first resumer's context, and borrow no other."""
    thread: bool = False
    """Run the body on a thread of its own."""


def new_fiber(
    fn: Any,
    args: tuple[Any, ...],
    origin: CodeType | str,
    face: Face | None = None,
    kwargs: dict[str, Any] | None = None,
) -> Fiber:
    """Make the fiber of `fn(*args, **kwargs)`. `origin` is what `check_body` gave."""
    if face is None:
        fiber = Fiber(fn, args, origin)
    else:
        fiber = (ThreadedFiber if face.thread else Fiber)(fn, args, origin)
        fiber.make_args, fiber.divert, fiber.item, fiber.reply, fiber.ending = face[:5]
        if face.prefetch:
            fiber.batch, fiber.room = [], face.prefetch
        if face.isolate:
            fiber.context = NOTHING
    if kwargs:
        fiber.args, fiber.names = (*args, *kwargs.values()), tuple(kwargs)
    return fiber


def task_fiber(fn: Callable[[], object], origin: CodeType | str, context: Context) -> Fiber:
    """Make the fiber of a task: it keeps `context`, and no yield crosses it."""
    fiber = Fiber(fn, (), origin)
    fiber.context = context
    fiber.is_task, fiber.no_yields = True, _NOT_A_GENERATOR
    return fiber
