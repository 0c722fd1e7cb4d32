"""The fields of a fiber. The C twin has a type with the same ones, and takes these defaults."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextvars import Context
from types import CodeType
from typing import TYPE_CHECKING, Any, Final, TypeAlias

from .._base import NOTHING
from .c import speedups

if TYPE_CHECKING:
    from ..tasks._kernel import CancelScope, Runner
    from .face import Ending
    from .fiber import Fiber
    from .handle import Handle
    from .lifetime.threads import ThreadRecord
    from .stack import Stack

# In `T | Unset` the field is None at some times, which the fiber's state tells. mypy checks every
# use against T, and does not ask the switch to pay for tests of None.
Unset: TypeAlias = Any

# Values of Fiber.state, shared with the C twin.
CREATED: Final = 0
SUSPENDED: Final = 1
RUNNING: Final = 2  # on a chain, whether or not it is the innermost link
DONE: Final = 3


class Record:
    """All that is stored for one coroutine."""

    __slots__ = (
        "args", "back", "batch", "child", "closing", "collection", "context", "delegate", "depth",
        "divert", "dropped", "drops", "ending", "failure", "fn", "forwarder", "inbox", "is_task",
        "item", "kind", "launcher", "libraries", "make_args", "names", "no_waits", "no_yields",
        "order", "origin", "outlet", "owner", "parent", "reply", "result", "room", "runner",
        "scope", "stack", "state", "symmetric", "thread",
    )  # fmt: skip

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> None:
        self.fn: Callable[..., Any] | Unset = fn
        self.args: tuple[Any, ...] | Unset = args
        self.names: tuple[str, ...] | None = None  # the keywords of the last arguments
        self.origin = origin
        self.result: Any = NOTHING
        self.failure: BaseException | None = None  # what the body raised, until that is passed on
        self.state: int = CREATED
        self.closing = False
        self.dropped = False  # nobody is left to receive its outcome

        self.owner: weakref.ref[Handle] | None = None  # the handle, once started
        self.kind: type[Handle] | Unset = None  # the handle's class; None for plain code
        self.thread: ThreadRecord | Unset = None
        self.drops: list[Fiber] | None = None  # thread.drops, at hand for the switch
        self.order = 0  # grows with the time of starting
        self.stack: Stack | Unset = None
        self.launcher: Stack | None = None  # what started its stack ...
        self.collection: object = None  # ... or else the collection that did, while that lasts

        self.parent: Fiber | Unset = None  # the fiber that resumed it ...
        self.back: Stack | Unset = None  # ... and that one's stack
        self.child: Fiber | Unset = None  # the one that it resumed; a named yield keeps the link
        self.depth = 0
        self.inbox: Any = None  # NOTHING from the start of a switch until the message arrives

        self.context: Context | Unset = None  # the one last lent, or NOTHING if it keeps its own
        self.is_task = False
        self.symmetric = False  # a Coroutine: it may transfer
        self.no_yields: tuple[str, ...] = ()  # reasons why no yield may suspend it
        self.no_waits: tuple[str, ...] = ()  # reasons why not even a task's wait may
        self.libraries = 0  # a bit for each of foreign.LIBRARIES that is on its C stack

        # `Face` says what these mean.
        self.make_args: Callable[[Fiber], tuple[Any, ...]] | None = None
        self.divert: Callable[..., Any] | None = None
        self.item: Callable[..., Any] | None = None
        self.reply: Any = None
        self.ending: Ending | None = None
        self.batch: list[Any] | None = None  # items that it has made ahead ...
        self.room = 0  # ... and how many of them make it suspend

        self.delegate: Any = None  # the iterator of the yield_from that it is suspended in
        self.outlet: Fiber | None = None  # the fiber that its yields are forwarded to
        self.forwarder: Fiber | None = None  # the fiber whose forwarded yield suspended it

        self.runner: Runner | None = None  # these two belong to the task kernel
        self.scope: CancelScope | None = None

    def on_drop(self: Any, _: object) -> None:
        """Have it closed: now if that is safe, or else when it is."""
        fiber: Fiber = self
        fiber.dropped = True
        fiber.thread.drops.append(fiber)
        fiber.thread.attend()

    __call__ = on_drop  # so it can be the callback of `owner`, and spare a bound method


if not TYPE_CHECKING and speedups is not None:
    speedups.set_defaults(lambda blank: Record.__init__(blank, None, (), ""))
    Record = speedups.Record
