"""The record of one coroutine, kept apart from both its handle and its greenlet.

Users own the handle; the running stack and the library own only this record. That is why
dropping the handle can close the coroutine.
"""

from __future__ import annotations

import enum
import sys
import weakref
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, Final, Protocol

from greenlet import getcurrent, greenlet

from .errors import CoroutineError, is_users, report_unraisable
from .message import NOTHING, RAISE, RETURN, SPENT, Signal
from .native import thread_ident
from .twin import speedups

# Values of Fiber.state, shared with the C twin. RUNNING means "on a chain", and REMOTE that
# the body has a thread of its own.
CREATED: Final = 0
SUSPENDED: Final = 1
RUNNING: Final = 2
DONE: Final = 3
REMOTE: Final = 4


class State(enum.Enum):
    """Where a coroutine is in its life."""

    __module__ = "stackful"

    CREATED = "created"
    """Not yet resumed."""
    SUSPENDED = "suspended"
    """Stopped at a yield or a transfer."""
    RUNNING = "running"
    """Its own code is executing."""
    WAITING = "waiting"
    """It resumed another, or is held inside a suspended one."""
    DONE = "done"
    """It returned, failed or was closed."""


class Ending(Protocol):
    """Makes closing sticky: once it begins, the coroutine's yields never suspend again."""

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise in place of the pending yield, and of every later one."""

    def review(self, outcome: Signal) -> Signal | None:
        """Return the outcome that the closer should see, or None for a run cut short."""


if TYPE_CHECKING or speedups is None:

    class Record:
        """The fields that the C twin reads; it has a type with the same ones."""

        __slots__ = (
            "args", "back", "batch", "child", "closing", "context", "delegate", "depth",
            "divert", "drops", "ending", "fn", "inbox", "isolated", "item", "names", "no_waits",
            "no_yields", "owner", "parent", "reply", "room", "stack", "state", "symmetric",
        )  # fmt: skip

else:
    Record = speedups.Record


class Fiber(Record):
    """One link of a chain: a coroutine, or the plain code at the chain's root."""

    __slots__ = ("dropped", "failure", "home", "kind", "order", "origin", "result", "scope", "task")

    def __init__(self, fn: Any, args: Any, origin: CodeType | str) -> None:
        self.fn = fn
        self.args = args  # a tuple, or a function of this fiber that makes one at the start
        self.names: tuple[str, ...] | None = None  # the keywords of the last arguments
        self.origin = origin
        self.result: Any = NOTHING
        self.failure: Exception | None = None  # kept by a face that reports it again later
        self.state: int = CREATED
        self.closing = False
        self.dropped = False  # nobody is left to receive its outcome

        self.owner: weakref.ref[Any] | None = None  # the handle, once started
        self.kind: Any = None  # the handle's class
        self.home: Any = None  # its thread's Home
        self.drops: list[Fiber] | None = None  # home.drops, at hand for the switch
        self.order = 0  # grows with the time of starting
        self.stack: Any = None  # its greenlet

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

        self.task: Any = None  # these two belong to stackful.tasks
        self.scope: Any = None

    def __repr__(self) -> str:
        return f"<{self.kind.__name__ if self.kind else 'coroutine'} {self.name}>"

    @property
    def name(self) -> str:
        """The body's qualified name."""
        return self.origin if isinstance(self.origin, str) else self.origin.co_qualname

    def status(self) -> State:
        """Derive the public state."""
        if self.state != RUNNING:
            return {CREATED: State.CREATED, SUSPENDED: State.SUSPENDED}.get(self.state, State.DONE)
        if self.child is not None:
            return State.WAITING
        if self.stack is getcurrent() or self.root().state != SUSPENDED:
            return State.RUNNING
        return State.WAITING

    def chain(self) -> Iterator[Fiber]:
        """Yield this fiber, its resumer, and so on outwards."""
        link: Fiber | None = self
        while link is not None:
            yield link
            link = link.parent

    def root(self) -> Fiber:
        """Return the outermost link of its chain."""
        link = self
        while link.parent is not None:
            link = link.parent
        return link

    def frames(self) -> list[FrameType]:
        """Return the user's frames on its stack, outermost first."""
        stack: greenlet | None = self.stack
        if stack is None and self.state == RUNNING:  # a root
            here = self.home.ident == thread_ident()
            stack = self.child.back if self.child else getcurrent() if here else self.home.pool.main
        if not stack:
            return []
        frame = stack.gr_frame or sys._current_frames().get(self.home.ident)
        found = []
        while frame is not None:
            if is_users(frame):
                found.append(frame)
            frame = frame.f_back
        return found[::-1]

    def bar(self, reason: str, *, waits: bool) -> None:
        """Refuse yields that would suspend this fiber, and a task's waits too if asked."""
        self.no_yields += (reason,)
        if waits:
            self.no_waits += (reason,)

    def unbar(self, reason: str) -> None:
        """Undo one `bar`."""
        self.no_yields = _without(self.no_yields, reason)
        self.no_waits = _without(self.no_waits, reason)

    def handle(self) -> Any:
        """Return its handle, or a stand-in if that has been dropped."""
        handle = self.owner() if self.owner else None
        if handle is None:
            handle = self.kind.__new__(self.kind)
            handle._fiber = self
        return handle

    def on_drop(self, _: object) -> None:
        """Be the callback of the weak reference to the handle."""
        self.home.release(self)

    def answer(self, handle: Any, message: Any) -> Any:
        """Answer a resume that takes no switch."""
        if self.home is not None and self.home.ended and self.dropped:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed when its thread {self.home.name!r} "
                f"ended; {self.kind._thread_advice}"
            )
        return Signal(SPENT)

    def receive(self, signal: Signal) -> Any:
        """Act on a throw or a close, at the yield where it arrives."""
        if signal.kind is RAISE:
            raise signal.take()
        self.closing = True
        try:
            if self.ending is None:
                raise GeneratorExit
            self.batch = None
            self.divert = self.ending.refuse
            return self.divert()
        except BaseException as error:
            handled = signal.take()
            if error.__context__ is None and handled is not error:
                error.__context__ = handled
            raise

    def conclude(self, outcome: Signal) -> Any:
        """Turn the body's outcome into the resumer's message, and let go of the body.

        This runs on the body's own stack. What it frees may close the next of a long line of
        coroutines, and each of those then takes its own stack rather than more of one.
        """
        message: Any = outcome
        if self.closing:
            message = self._conclude_close(outcome)
        elif outcome.kind is RETURN:
            self.result = outcome.payload
            self.divert = self.ending = None
        else:
            outcome.payload = self.kind._translate(outcome.payload)
            self.divert = self.ending = None
        self.fn = self.args = self.batch = self.item = None
        return message

    def _conclude_close(self, outcome: Signal) -> Any:
        verdict = self.ending.review(outcome) if self.ending else outcome
        kind, payload = verdict.kind if verdict else None, outcome.take()
        if kind is RETURN and not self.dropped:
            self.result = payload
            return payload
        if kind is RAISE and not isinstance(payload, GeneratorExit):
            if not self.dropped:
                return Signal(RAISE, self.kind._translate(payload))
            report_unraisable(self.kind._translate(payload), self.handle())
        return None

    def discard(self) -> None:
        """Finish one that never started."""
        self.state = DONE
        self.fn = self.args = self.divert = self.item = None


def _without(reasons: tuple[str, ...], reason: str) -> tuple[str, ...]:
    if reason not in reasons:
        return reasons
    at = reasons.index(reason)
    return reasons[:at] + reasons[at + 1 :]
