"""One coroutine as the library sees it, kept apart from both its handle and its greenlet.

Users own the handle; the running stack and the library own only the fiber. That is why
dropping the handle can close the coroutine.
"""

from __future__ import annotations

import enum
import sys
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Final, NoReturn

from .._base import (
    NOTHING,
    CoroutineError,
    is_users,
    pack,
    reraise,
    thread_ident,
)
from .lifetime.collector import collection
from .message import CLOSE, RAISE, RETRACE, SPENT, VALUES, Signal
from .record import CREATED, DONE, RUNNING, SUSPENDED, Record
from .stack import getcurrent, hiding_own_exception, own_exception, parked_frame

if TYPE_CHECKING:
    from .handle import Handle

OUTSIDE: Final = (
    "there is no coroutine here; run this code as the body of a Generator, a Coroutine or a pull, "
    "or, on a thread that works for a body, call the emit of a pull(..., thread=True)"
)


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


STATES: Final = State.CREATED, State.SUSPENDED, State.RUNNING, State.DONE  # by Fiber.state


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
            return STATES[self.state]
        if self.outlet is not None and self._is_forwarded():
            return State.SUSPENDED
        if self.child is not None:
            return State.WAITING
        if self.stack is getcurrent() or self.root().state != SUSPENDED:
            return State.RUNNING
        return State.WAITING

    def resumer(self) -> Fiber | None:
        """Return the fiber that waits for it to yield, even on another thread."""
        return self.parent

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
        stack = self.stack
        if stack is None and self.state == RUNNING and self.thread is not None:  # a root
            if self.child is not None:
                stack = self.child.back
            else:
                here = self.thread.ident == thread_ident()
                stack = getcurrent() if here else self.thread.pool.main
        if not stack:
            return []
        frame = parked_frame(self) or stack.gr_frame or sys._current_frames().get(self.thread.ident)
        found = []
        while frame is not None:
            if is_users(frame):
                found.append(frame)
            frame = frame.f_back
        return found[::-1]

    def yield_for(self, delegate: Any, yield_: Callable[[Any], Any], item: list[Any]) -> Any:
        """Yield the one value in `item`, on behalf of the iterator of a `yield_from`."""
        try:
            self.delegate = delegate
            return yield_(item.pop())
        finally:
            self.delegate = None

    def delegated_to(self) -> Any:
        """Return the iterator of the `yield_from` that it is suspended in, or None."""
        if self.status() is not State.SUSPENDED:
            return None
        if self.child is not None and self.child._is_forwarded():
            return self.child.handle()
        return self.delegate

    def bar(self, reason: str, *, waits: bool) -> None:
        """Refuse yields that would suspend this fiber, and a task's waits too if asked."""
        self.no_yields += (reason,)
        if waits:
            self.no_waits += (reason,)

    def unbar(self, reason: str) -> None:
        """Undo one `bar`."""
        self.no_yields = _without(self.no_yields, reason)
        self.no_waits = _without(self.no_waits, reason)

    def handle(self) -> Handle:
        """Return its handle, or a stand-in if that has been dropped."""
        handle = self.owner() if self.owner else None
        return self.kind._stand_in(self) if handle is None else handle

    def disown(self) -> None:
        """Let its handle be freed without that closing it, by dropping the weak reference."""
        self.owner = None

    def if_dropped_unstarted(self, handle: Handle, callback: Callable[[object], None]) -> None:
        """Call `callback` if `handle` is freed before it has been started or closed."""
        self.owner = weakref.ref(handle, callback)

    def outlive_collection(self) -> None:
        """Take note that the collection whose finaliser started it has ended."""
        self.collection = None
        # From 3.14 a weak reference that a finaliser makes to garbage is cleared with no callback.
        if self.state == SUSPENDED and self.owner and self.owner() is None:
            self.on_drop(None)

    def keep_failure(self, error: BaseException | None) -> None:
        """Have one that is done hold an error in `failure`, or with None let go of it."""
        self.failure = error

    # What a fiber with a thread of its own does differently.

    def is_resumed_here(self) -> bool:
        """Tell whether the running thread is the one that resumes it."""
        return self.thread.ident == thread_ident()

    def discard(self) -> bool:
        """Finish it if it never started. Return whether it is done."""
        if self.state == CREATED:  # with no call before the change, no other thread comes between
            self.state = DONE
            self.fn = self.args = self.make_args = self.divert = self.item = self.owner = None
        return self.state == DONE

    def put_off_close(self) -> bool:
        """Leave its close until this thread's collection has ended, if there is one."""
        if collection() and self.awaits_close():
            self.on_drop(None)
            return True
        return False

    def awaits_close(self) -> bool:
        """Tell whether the end of its thread, or exit, should close it."""
        return self.status() is State.SUSPENDED

    def abandon(self) -> bool:
        """Close it unattended and return True, unless that takes a resume on this thread."""
        return False

    def answer(self, handle: Handle, message: Any) -> Any:
        """Answer a resume that takes no switch, or return NOTHING.

        First undo a forwarded yield, unless this resume just sends a value to its outlet.
        """
        if self.state != DONE:
            if (
                self.forwarder is not None
                and type(message) is Signal
                and message.kind is not VALUES
            ):
                self._retrace()
            elif self.outlet is not None and self._is_forwarded():
                self.outlet._retrace()
        if self.state != DONE:
            return NOTHING
        if type(message) is Signal and message.kind is CLOSE:  # a finaliser got in first
            return None
        if self.thread is not None and self.thread.ended and self.dropped:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed when its thread {self.thread.name!r} "
                f"ended; {self.kind._thread_advice}"
            )
        return Signal(SPENT)

    def out_of_reach(self, last: Fiber, barred: str | None, waiting: bool) -> str | None:
        """Finish the work of `obstacle`, whose search for this fiber stopped at `last`."""
        if last is self:
            return barred or (OUTSIDE if self.parent is None and not waiting else None)
        if self.state == DONE:
            return f"{self!r} has finished; its callback works only until its body returns"
        if self.thread is not None and self.thread is not last.thread:
            return f"{self!r} runs on thread {self.thread.name!r}; {self.kind._thread_advice}"
        advice = "" if self.symmetric else ", or pass thread=True if another task calls back"
        return f"{self!r} is not running this code; call its yield only inside its body{advice}"

    def hand_over(self, value: Any) -> Any:
        """Yield with no resumer on this thread."""
        raise CoroutineError(f"cannot yield: {OUTSIDE}")

    def add_to_batch(self, value: Any, suspend: Callable[[Fiber], Any]) -> Any:
        """Keep a value for later, and call `suspend` if that fills the batch."""
        if self.batch is None:  # it closed while the caller waited its turn
            return self.divert() if self.divert else suspend(self)
        self.batch.append(value)
        del value
        return self.reply if len(self.batch) < self.room else suspend(self)

    # The body's side.

    def receive(self, signal: Signal) -> Any:
        """Act on a signal, at the yield where it arrives."""
        if signal.kind is VALUES:
            if type(self.reply) is not Signal:
                return pack(signal.take())
            self.reply.payload = signal.take()  # `yield_values` wants to count them
            return self.reply
        if signal.kind is RAISE:
            _raise_thrown(signal)
        self.closing = True
        self.room = 0  # a yield that ignores the close must suspend, or nobody would notice it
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

    def pass_on(self, throw: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Pass a throw or a close to the delegate of a `yield_from`, as CPython does.

        That happens outside the body: the delegate does not see what the body is handling, and
        its error is then thrown into the body.
        """
        try:
            return hiding_own_exception(throw, *args)
        except BaseException as error:
            signal = Signal(RAISE, error)
        finally:
            del args  # the error's traceback owns this frame
        _raise_thrown(signal)

    # Forwarded yields, which `forward.py` explains.

    def _is_forwarded(self) -> bool:
        """Tell whether it is held by a yield that its `yield_from` would have passed on."""
        outlet = self.outlet
        return outlet is not None and outlet.state == SUSPENDED and outlet.forwarder is not None

    def _retrace(self) -> None:
        """Suspend each link that a forwarded yield holds at a yield of its own."""
        # The yields to come only stand for one that was allowed, so a later bar does not apply.
        barred, self.no_yields = self.no_yields, ()
        try:
            self.handle()._resume(RETRACE)
        finally:
            self.no_yields = barred


def _raise_thrown(signal: Signal) -> NoReturn:
    """Raise an error whose context is what the body handles, and never what its resumer does."""
    if own_exception() is None:
        reraise(signal.take())
    raise signal.take()


def _without(reasons: tuple[str, ...], reason: str) -> tuple[str, ...]:
    if reason not in reasons:
        return reasons
    at = reasons.index(reason)
    return reasons[:at] + reasons[at + 1 :]
