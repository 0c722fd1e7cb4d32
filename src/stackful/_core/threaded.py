"""`thread=True`: a body on a thread of its own, which takes strict turns with its resumer."""

from __future__ import annotations

import os
import queue
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from itertools import takewhile
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, Final

from .._base import (
    NOTHING,
    CoroutineError,
    is_joining_threads,
    report_unraisable,
    reraise,
    thread_ident,
)
from .c import speedups
from .chain import first_arguments, lend
from .fiber import STATES, Fiber, State
from .lifetime.body import call_body, conclude
from .lifetime.collector import after_collection, collection
from .lifetime.threads import next_order, running, threaded_fibers
from .message import CLOSE, RAISE, SPENT, Signal
from .record import CREATED, DONE, RUNNING, SUSPENDED, Unset
from .stack import getcurrent, lend_exception

if TYPE_CHECKING:
    from .handle import Handle

_call_body: Callable[[Fiber], Any] = speedups.call_body if speedups else call_body

GRACE: Final = 3.0  # seconds for which a drop or exit waits for the body to unwind
_GLANCE: Final = 0.25  # the same for a body in mid-turn, which may never reach a yield

# A higher floor adds wait(listen, shielded), which suspends the running task until the bell that
# it gives to `listen` rings. It returns False if there is no task that may wait.
task_waits: list[Callable[[Callable[[Callable[[], object]], None], bool], bool]] = []


class ThreadedFiber(Fiber):
    """The fiber of such a body. It is also the root of the chain on the body's thread.

    A *turn* begins when a resumer posts a request and ends when an answer is posted. A resumer
    that is interrupted or cancelled leaves its turn open, and the next one takes the answer.
    """

    __slots__ = (
        "_answer", "_batching", "_bells", "_borrowed", "_emitter", "_emitting", "_last", "_lent",
        "_line", "_open", "_pid", "_refusals", "_requests", "_resumer", "_thread",
    )  # fmt: skip

    threaded = True

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> None:
        super().__init__(fn, args, origin)
        self._line: dict[Fiber, None] = {}  # those who want a turn, in order of arrival
        self._resumer: Fiber | None = None  # the first of them, who may begin or end a turn
        self._open = False
        self._requests: queue.SimpleQueue[Any] | Unset = None
        self._answer: Any = NOTHING
        self._lent: Context | Unset = None  # the present resumer's context
        self._borrowed: Context | None = None  # the one that the body was last given
        self._bells: list[Callable[[], object]] = []  # each wakes one waiting resumer
        self._emitting = threading.Lock()  # held from posting an answer to the next request
        self._batching = threading.Lock()
        self._thread: threading.Thread | Unset = None
        self._last: threading.Thread | None = None  # the thread of the latest resumer
        self._emitter: threading.Thread | None = None  # the thread of the latest yield
        self._pid: int | None = None
        self._refusals = 0

    def status(self) -> State:
        """Return the public state."""
        return STATES[self.state]

    def resumer(self) -> Fiber | None:
        """Return the fiber whose turn it is."""
        return self._resumer

    def frames(self) -> list[FrameType]:
        """Return the user's frames, without those that start a thread."""
        return [f for f in super().frames() if f.f_globals is not vars(threading)]

    # The resumer's side.

    def is_resumed_here(self) -> bool:
        """Tell whether the running thread was the last to resume it."""
        return self._last is threading.current_thread()

    def discard(self) -> bool:
        """Do nothing: another thread may be starting it, so `_take_turn` decides."""
        return False

    def put_off_close(self) -> bool:
        """Never: its close takes no switch."""
        return False

    def awaits_close(self) -> bool:
        """Exit closes it even in mid-turn."""
        return self.state != DONE

    def answer(self, handle: Handle, message: Any) -> Any:
        """Wait in line, take one turn, and return the body's answer."""
        me, line = running(), self._line
        self._check_reachable(handle, me)
        try:
            line[me] = None
            self._wait(lambda: next(iter(line.copy())) is me)  # other threads change the line
            self._resumer = me
            return self._take_turn(handle, message)
        finally:
            if self._resumer is me:
                self._resumer = None
            if me in line:
                del line[me]
            self._ring()

    def _check_reachable(self, handle: Handle, me: Fiber) -> None:
        if self._pid not in (None, os.getpid()) and self.state != DONE:
            raise CoroutineError(
                f"cannot resume {self!r}: its thread did not survive the fork; make a new one"
            )
        link: Fiber | None = me
        while link is not None:
            if link is self or link in self._line:
                raise handle._busy()
            link = link.resumer()

    def _take_turn(self, handle: Handle, message: Any) -> Any:
        kind = message.kind if type(message) is Signal else None
        if self.dropped and kind is None:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed as the program began to exit; "
                "keep the main thread alive until it has been read"
            )
        self._last = threading.current_thread()
        if self._open:
            answer = self._collect(shielded=kind is CLOSE)
            if self.state != DONE:
                if kind is None:
                    return answer
            elif type(answer) is Signal and (kind is None or answer.kind is RAISE):
                return answer
        if kind is not None:
            super().discard()
        if self.state == DONE:
            return None if kind is CLOSE else message if kind is RAISE else Signal(SPENT)
        copy_context()  # creates this greenlet's, which is otherwise not shareable
        self._lent = getcurrent().gr_context
        if self.state == CREATED:
            self._start(handle, first_arguments(handle, message))
            message = None
        lend_exception(self, sys.exception())
        self.state, self._open = RUNNING, True
        self._requests.put(message)
        return self._collect(shielded=kind is CLOSE)

    def _start(self, handle: Handle, args: tuple[Any, ...]) -> None:
        requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        name = f"stackful: {self.name}"
        thread = threading.Thread(target=self._work, args=(requests,), name=name, daemon=True)
        try:
            thread.start()
            self._pid, self.args, self.make_args = os.getpid(), args, None
            self.owner, self.order = weakref.ref(handle, self.on_drop), next_order()
            self.kind, self._thread, self._requests = handle.__class__, thread, requests
            self.state, threaded_fibers[self] = SUSPENDED, None
        except RuntimeError as error:  # how Thread.start() may report control-C
            reraise(error.__context__ if type(error.__context__) is KeyboardInterrupt else error)
        finally:
            if self._requests is not requests:
                requests.put(NOTHING)

    def _collect(self, *, shielded: bool) -> Any:
        self._wait(lambda: self._answer is not NOTHING, shielded=shielded)
        if self.state == DONE:
            self._thread.join()
        lend_exception(self, None)
        answer, self._answer, self._open = self._answer, NOTHING, False
        return answer

    def _wait(self, ready: Callable[[], bool], *, shielded: bool = False) -> None:
        """Block until `ready()`: only the task, if there is one that may wait, or the thread."""

        def listen(bell: Callable[[], object]) -> None:
            self._bells.append(bell)
            if ready():
                self._ring()

        while not ready():
            if not any(wait(listen, shielded) for wait in task_waits):
                self._check_may_block()
                gate = threading.Lock()
                gate.acquire()
                listen(gate.release)
                # Control-C can make a resumer miss ringing for the next one in line.
                gate.acquire(timeout=_GLANCE)

    def _check_may_block(self) -> None:
        """Refuse to block this thread behind one of its own tasks, which could then never go on."""
        me = running()
        if threading.get_ident() != thread_ident():  # gevent has made blocking cooperative
            return
        for ahead in takewhile(lambda fiber: fiber is not me, self._line.copy()):
            if ahead.thread is me.thread and (task := ahead.root()).state == SUSPENDED:
                raise CoroutineError(
                    f"cannot resume or close {self!r}: the task {task.name} is waiting for it, and "
                    "this code would block that task's thread; do this in a task that may wait, "
                    "or once that one has been answered or cancelled"
                )

    def _ring(self) -> None:
        with suppress(IndexError):
            while self._bells:
                self._bells.pop(0)()

    def on_drop(self, _: object, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close it from whichever thread dropped the handle."""
        if not finalizing():
            self.dropped = True
            after_collection(self.abandon) if collection() else self.abandon()

    def abandon(self) -> bool:
        """Close it with nobody to answer to, waiting a bounded time for the body to unwind."""
        if self in threaded_fibers:
            deadline = time.monotonic() + (GRACE if self.state == SUSPENDED else _GLANCE)
            self._requests.put(Signal(CLOSE))
            # Not join(), which would register a thread that is ending as a new one.
            while self._thread.ident != threading.get_ident() and self._thread.is_alive():
                if time.monotonic() > deadline:
                    break
                time.sleep(0.0002)
        if self.state == DONE and self._resumer is None:
            answer, self._answer, self._open = self._answer, NOTHING, False
            if type(answer) is Signal and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())
        return True

    # The body's side.

    def _work(self, requests: queue.SimpleQueue[Any]) -> None:
        first = requests.get()
        if first is NOTHING:
            return
        here = getcurrent()
        self.thread = running().thread
        self.drops, self.stack, here._stackful_fiber = self.thread.drops, here, self
        entered = here.gr_context  # from 3.14 the thread runs in a context that it must leave
        if self.context is NOTHING:
            here.gr_context = self._lent.copy()
        else:
            here.gr_context = self._borrowed = self._lent
        self.context = NOTHING  # which matches no resumer's, so none takes the plain switch
        try:
            if first is not None:  # thrown in or closed before the body could begin
                self.receive(first)
                raise GeneratorExit
            self.result = _call_body(self)
        except BaseException as error:
            self.failure = error
        if here.parent is None:  # a real thread, and not gevent's imitation
            self.thread.close_all()
        with self._emitting:
            try:
                answer = conclude(self)
            except BaseException as error:  # the resumer must hear, whatever has happened
                answer = Signal(RAISE, error)
            if self.dropped and type(answer) is Signal and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())
                answer = None
            here._stackful_fiber = self.thread.new_root()
            here.gr_context = entered
            self.stack = self._borrowed = self._lent = None
            if not (type(answer) is Signal and answer.kind is RAISE):
                self.owner = None  # or else a drop must report the error, if nobody takes it
            self.state, self._answer = DONE, answer
            threaded_fibers.pop(self, None)
        self._ring()

    def out_of_reach(self, last: Fiber, barred: str | None, waiting: bool) -> str | None:
        """Let any thread yield, unless no later turn could answer."""
        caller = threading.current_thread()
        if barred or waiting:
            return barred
        if self.state == DONE and not (self.closing and self.ending):
            return f"{self!r} has finished; its body must wait for the threads that call back"
        if (
            self.state == SUSPENDED
            and caller is self._last
            and (self._emitter is self._thread or caller is threading.main_thread())
        ):
            return (
                f"{self!r} is not running this code; "
                "call its yield only from its body, or from threads that work for it"
            )
        return None

    def add_to_batch(self, value: Any, suspend: Callable[[Fiber], Any]) -> Any:
        """Let one thread at a time add to the batch."""
        with self._batching:
            return super().add_to_batch(value, suspend)

    def hand_over(self, value: Any) -> Any:
        """Yield `value`, from any thread, and block that thread until the next turn."""
        caller = threading.current_thread()
        with self._emitting:
            if reason := self.out_of_reach(self, None, False):  # it may have ended meanwhile
                raise CoroutineError(f"cannot yield: {reason}")
            if self.closing and self.ending is not None:
                return self.ending.refuse()
            if self.closing and self.dropped:
                self._insist()
            self._emitter = caller
            self.state, self._answer, value = SUSPENDED, value, None
            self._ring()
            if caller is self._thread:
                message = self._requests.get()
                if self.stack.gr_context is self._borrowed:  # and not one from Context.run()
                    self.stack.gr_context = self._borrowed = self._lent
                lend(self.child, self.stack.gr_context, 1)
            else:
                message = self._request_for_worker()
            if type(message) is Signal:
                return self.receive(message)
            return self.reply if message is None else message

    def _request_for_worker(self) -> Any:
        """Wait for a request on a thread that exit may join before any `atexit` hook runs.

        Make up a close once two looks have found exit under way, and no resumer left to ask.
        """
        strikes = 0
        while strikes < 2:
            with suppress(queue.Empty):
                return self._requests.get(timeout=_GLANCE)
            last = self._last
            wanted = last and last.is_alive() and not last.daemon
            strikes += is_joining_threads() and (not wanted or last is threading.main_thread())
        self.dropped = True
        return Signal(CLOSE)

    def _insist(self) -> None:
        """Answer a yield that ignores a drop.

        A thread can end only by unwinding, so raise again. After ten times, leave it blocked.
        """
        self._refusals += 1
        if self._refusals == 1:
            handle = self.handle()
            report_unraisable(handle._ignored_close(), handle)
        if self._refusals <= 10:
            raise GeneratorExit
        threaded_fibers.pop(self, None)
