"""One coroutine as the library sees it, kept apart from both its handle and its greenlet.

Users own the handle; the running stack and the library own only the fiber. That is why
dropping the handle can close the coroutine.
"""

from __future__ import annotations

import enum
import sys
from collections.abc import Callable, Iterator
from contextvars import Context
from types import CodeType, FrameType
from typing import Any, ClassVar, Final

from greenlet import getcurrent, greenlet

from .._base import (
    NOTHING,
    CoroutineError,
    is_users,
    report_unraisable,
    thread_ident,
    user_traceback,
)
from .message import CLOSE, RAISE, RETURN, RETURNED_NONE, SPENT, Signal
from .record import CREATED, DONE, RUNNING, SUSPENDED, Record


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


_STATES: Final = {CREATED: State.CREATED, SUSPENDED: State.SUSPENDED, DONE: State.DONE}
_NOT_A_GENERATOR: Final = (
    "a task is not a generator, and no yield crosses one; "
    "send values through a Channel, or use tasks.produce()",
)


class Fiber(Record):
    """One link of a chain: a coroutine, or the plain code at the chain's root."""

    __slots__ = ()

    threaded: ClassVar[bool] = False  # its body has a thread of its own

    def __repr__(self) -> str:
        return f"<{self.kind.__name__ if self.kind else 'coroutine'} {self.name}>"

    @property
    def name(self) -> str:
        """The body's qualified name."""
        return self.origin if isinstance(self.origin, str) else self.origin.co_qualname

    def status(self) -> State:
        """Derive the public state."""
        if self.state != RUNNING:
            return _STATES[self.state]
        if self.child is not None:
            return State.WAITING
        if self.stack is getcurrent() or self.root().state != SUSPENDED:
            return State.RUNNING
        return State.WAITING

    def resumer(self) -> Fiber | None:
        """Return the fiber that waits for it to yield, even on another thread."""
        parent: Fiber | None = self.parent
        return parent

    def disown(self) -> None:
        """Let its handle be freed without that closing it, by dropping the weak reference."""
        self.owner = None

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
            here = self.thread.ident == thread_ident()
            stack = (
                self.child.back if self.child else getcurrent() if here else self.thread.pool.main
            )
        if not stack:
            return []
        frame = stack.gr_frame or sys._current_frames().get(self.thread.ident)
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

    def answer(self, handle: Any, message: Any) -> Any:
        """Answer a resume that takes no switch."""
        if type(message) is Signal and message.kind is CLOSE:  # a finaliser got in first
            return None
        if self.thread is not None and self.thread.ended and self.dropped:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed when its thread {self.thread.name!r} "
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
                object.__setattr__(error, "__context__", handled)  # its class may be frozen
            raise

    def conclude(self) -> Any:
        """Turn the body's `result` or `failure` into the resumer's message, and let go of it.

        This runs on the body's own stack. What it frees may close the next of a long line of
        coroutines, and each of those then takes its own stack rather than more of one.
        """
        message: Any
        if self.closing:
            message = self._conclude_close()
        else:
            if self.failure is not None:
                message = Signal(RAISE, self._take_failure())
            else:
                message = RETURNED_NONE if self.result is None else Signal(RETURN, self.result)
            self.divert = self.ending = None
        self.fn = self.args = self.batch = self.item = None
        return message

    def _conclude_close(self) -> Any:
        if self.ending is not None:
            self.ending.review(self)
        if isinstance(self.failure, GeneratorExit):
            self.failure = None
        if self.failure is not None and not self.dropped:
            return Signal(RAISE, self._take_failure())
        if self.failure is not None:
            report_unraisable(self._take_failure(), self.handle())
        if self.dropped:
            self.result = NOTHING
        return None if self.result is NOTHING else self.result

    def _take_failure(self) -> BaseException:
        error: BaseException = self.kind._translate(
            BaseException.with_traceback(self.failure, user_traceback(self.failure))
        )
        self.failure, self.result = None, NOTHING
        return error

    def discard(self) -> None:
        """Finish one that never started."""
        self.state = DONE
        self.fn = self.args = self.divert = self.item = None


def task_fiber(fn: Callable[[], object], origin: CodeType | str, context: Context) -> Fiber:
    """Make the fiber of a task: it keeps `context`, and no yield crosses it."""
    fiber = Fiber(fn, (), origin)
    fiber.context = context
    fiber.isolated, fiber.no_yields = True, _NOT_A_GENERATOR
    return fiber


def _without(reasons: tuple[str, ...], reason: str) -> tuple[str, ...]:
    if reason not in reasons:
        return reasons
    at = reasons.index(reason)
    return reasons[:at] + reasons[at + 1 :]
