"""The fields of a fiber. The C twin has a type with the same ones, and takes these defaults."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from types import CodeType
from typing import TYPE_CHECKING, Any, Final, Protocol

from .._base import NOTHING
from .c import speedups

if TYPE_CHECKING:
    from ..tasks._kernel import CancelScope, Runner

# Values of Fiber.state, shared with the C twin. RUNNING means "on a chain", and REMOTE that
# the body has a thread of its own.
CREATED: Final = 0
SUSPENDED: Final = 1
RUNNING: Final = 2
DONE: Final = 3
REMOTE: Final = 4


class Ending(Protocol):
    """Makes closing sticky: once it begins, the coroutine's yields never suspend again."""

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise in place of the pending yield, and of every later one."""

    def review(self, fiber: Any) -> None:
        """Take away the `failure` that closing caused, or the `result` of a run cut short."""


class Record:
    """All that is stored for one coroutine."""

    __slots__ = (
        "args",
        "back",
        "batch",
        "child",
        "closing",
        "cohort",
        "context",
        "delegate",
        "depth",
        "divert",
        "dropped",
        "drops",
        "ending",
        "failure",
        "fn",
        "inbox",
        "isolated",
        "item",
        "kind",
        "names",
        "no_waits",
        "no_yields",
        "order",
        "origin",
        "owner",
        "parent",
        "reply",
        "result",
        "room",
        "runner",
        "scope",
        "stack",
        "state",
        "symmetric",
        "thread",
    )  # fmt: skip

    def __init__(self, fn: Any, args: Any, origin: CodeType | str) -> None:
        self.fn = fn
        self.args = args  # a tuple, or a function of this fiber that makes one at the start
        self.names: tuple[str, ...] | None = None  # the keywords of the last arguments
        self.origin = origin
        self.result: Any = NOTHING
        self.failure: Any = None  # what the body raised, until that is passed on
        self.state: int = CREATED
        self.closing = False
        self.dropped = False  # nobody is left to receive its outcome

        self.owner: weakref.ref[Any] | None = None  # the handle, once started
        self.kind: Any = None  # the handle's class
        self.thread: Any = None  # its thread's ThreadRecord
        self.drops: list[Any] | None = None  # record.drops, at hand for the switch
        self.order = 0  # grows with the time of starting
        self.stack: Any = None  # its greenlet
        self.cohort: object = None  # that one's launcher, or the collection it was born in

        self.parent: Any = None  # the fiber that resumed it ...
        self.back: Any = None  # ... and that one's greenlet
        self.child: Any = None  # the fiber that it resumed; kept while a named yield holds both
        self.depth = 0
        self.inbox: Any = None

        self.context: Any = None  # the context that it was last lent
        self.isolated = False  # a task: it keeps its own context
        self.symmetric = False  # a Coroutine: it may transfer
        self.no_yields: tuple[str, ...] = ()  # reasons why no yield may suspend it
        self.no_waits: tuple[str, ...] = ()  # reasons why not even a task's wait may

        self.divert: Callable[..., Any] | None = None  # called in place of its yields
        self.item: Any = None  # a pull's function that makes items
        self.reply: Any = None  # what its yields return in place of None
        self.ending: Ending | None = None
        self.batch: list[Any] | None = None  # the C twin may append a yielded value here ...
        self.room = 0  # ... while that leaves it shorter than this
        self.delegate: Any = None  # the iterator of the yield_from that it is suspended in

        self.runner: Runner | None = None  # these two belong to the task kernel
        self.scope: CancelScope | None = None

    def on_drop(self, _: object) -> None:
        """Have it closed: now if that is safe, or else when it is."""
        self.dropped = True
        self.thread.drops.append(self)
        self.thread.attend()

    __call__ = on_drop  # so it can be the callback of `owner`, and spare a bound method


if not TYPE_CHECKING and speedups is not None:
    speedups.set_defaults(lambda blank: Record.__init__(blank, None, (), ""))
    Record = speedups.Record
