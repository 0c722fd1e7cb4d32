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
from contextvars import copy_context
from types import CodeType, FrameType
from typing import Any, Final

from greenlet import getcurrent

from .._base import NOTHING, CoroutineError, report_unraisable, reraise
from .chain import lend
from .fiber import Fiber, State
from .lifetime.collector import after_collection, collection
from .lifetime.pool import call_body
from .lifetime.threads import next_order, running, threaded_fibers
from .message import CLOSE, RAISE, SPENT, Signal
from .record import REMOTE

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
        "_answer",
        "_bells",
        "_emitter",
        "_emitting",
        "_last",
        "_lent",
        "_open",
        "_phase",
        "_pid",
        "_refusals",
        "_requests",
        "_resumer",
        "_thread",
    )  # fmt: skip

    threaded = True

    def __init__(self, fn: Any, args: Any, origin: CodeType | str) -> None:
        super().__init__(fn, args, origin)
        self.state = REMOTE
        self._resumer: Fiber | None = None  # whoever has the right to begin or end a turn
        self._phase = State.CREATED
        self._open = False
        self._requests: Any = None
        self._answer: Any = NOTHING
        self._lent: Any = None  # the present resumer's context
        self._bells: list[Callable[[], object]] = []  # each wakes one waiting resumer
        self._emitting = threading.Lock()  # held from posting an answer to the next request
        self._thread: Any = None
        self._last: threading.Thread | None = None  # the thread of the latest resumer
        self._emitter: threading.Thread | None = None  # the thread of the latest yield
        self._pid: int | None = None
        self._refusals = 0

    def status(self) -> State:
        """Return the public state."""
        return self._phase

    def resumer(self) -> Fiber | None:
        """Return the fiber whose turn it is."""
        return self._resumer

    def frames(self) -> list[FrameType]:
        """Return the user's frames, without those that start a thread."""
        return [f for f in super().frames() if f.f_globals is not vars(threading)]

    # The resumer's side.

    def answer(self, handle: Any, message: Any) -> Any:
        """Take one turn, and return the body's answer."""
        me = running()
        self._check_reachable(handle, me)
        try:
            while self._resumer is not None:
                self._wait(lambda: self._resumer is None)
            self._resumer = me
            return self._take_turn(handle, message)
        finally:
            if self._resumer is me:
                self._resumer = None
                self._ring()

    def _check_reachable(self, handle: Any, me: Fiber) -> None:
        if self._pid not in (None, os.getpid()) and self._phase is not State.DONE:
            raise CoroutineError(
                f"cannot resume {self!r}: its thread did not survive the fork; make a new one"
            )
        link: Fiber | None = me
        while link is not None:
            if link is self or link is self._resumer:
                raise handle._busy()
            link = link.resumer()

    def _take_turn(self, handle: Any, message: Any) -> Any:
        kind = message.kind if type(message) is Signal else None
        if self.dropped and kind is None:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed as the program began to exit; "
                "keep the main thread alive until it has been read"
            )
        self._last = threading.current_thread()
        if self._open:
            answer = self._collect(shielded=kind is CLOSE)
            if self._phase is not State.DONE:
                if kind is None:
                    return answer
            elif type(answer) is Signal and (kind is None or answer.kind is RAISE):
                return answer
        if self._phase is State.CREATED:
            if kind is not None:
                self._phase, self.fn, self.args, self.divert = State.DONE, None, None, None
            else:
                if message is not None:
                    handle._take_first(message)
                    message = None
                self._start(handle)
        if self._phase is State.DONE:
            return None if kind is CLOSE else message if kind is RAISE else Signal(SPENT)
        copy_context()  # creates this greenlet's, which is otherwise not shareable
        self._lent = getcurrent().gr_context
        self._phase, self._open = State.RUNNING, True
        self._requests.put(message)
        return self._collect(shielded=kind is CLOSE)

    def _start(self, handle: Any) -> None:
        requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        name = f"stackful: {self.name}"
        thread = threading.Thread(target=self._work, args=(requests,), name=name, daemon=True)
        try:
            thread.start()
            self._pid = os.getpid()
            self.owner, self.order = weakref.ref(handle, self.on_drop), next_order()
            self.kind, self._thread, self._requests = handle.__class__, thread, requests
            self._phase, threaded_fibers[self] = State.SUSPENDED, None
        except RuntimeError as error:  # how Thread.start() may report control-C
            reraise(error.__context__ if type(error.__context__) is KeyboardInterrupt else error)
        finally:
            if self._requests is not requests:
                requests.put(NOTHING)

    def _collect(self, *, shielded: bool) -> Any:
        self._wait(lambda: self._answer is not NOTHING, shielded=shielded)
        if self._phase is State.DONE:
            self._thread.join()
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
                gate = threading.Lock()
                gate.acquire()
                listen(gate.release)
                # Control-C can make a resumer miss ringing for the next one in line.
                gate.acquire(timeout=GRACE)

    def _ring(self) -> None:
        with suppress(IndexError):
            while self._bells:
                self._bells.pop(0)()

    def on_drop(self, _: object, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close it from whichever thread dropped the handle."""
        if not finalizing():
            self.dropped = True
            after_collection(self.abandon) if collection() else self.abandon()

    def abandon(self) -> None:
        """Close it with nobody to answer to, waiting a bounded time for the body to unwind."""
        if self in threaded_fibers:
            deadline = time.monotonic() + (GRACE if self._phase is State.SUSPENDED else _GLANCE)
            self._requests.put(Signal(CLOSE))
            # Not join(), which would register a thread that is ending as a new one.
            while self._thread.ident != threading.get_ident() and self._thread.is_alive():
                if time.monotonic() > deadline:
                    break
                time.sleep(0.0002)
        if self._phase is State.DONE and self._resumer is None:
            answer, self._answer, self._open = self._answer, NOTHING, False
            if type(answer) is Signal and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())

    # The body's side.

    def _work(self, requests: queue.SimpleQueue[Any]) -> None:
        first = requests.get()
        if first is NOTHING:
            return
        here: Any = getcurrent()
        self.thread = running().thread
        self.drops, self.stack, here._stackful_fiber = self.thread.drops, here, self
        here.gr_context = self.context = self._lent
        try:
            if first is not None:  # thrown in or closed before the body could begin
                self.receive(first)
                raise GeneratorExit
            if type(self.args) is not tuple:
                self.args = self.args(self)
            self.result = call_body(self)
        except BaseException as error:
            self.failure = error
        if here.parent is None:  # a real thread, and not gevent's imitation
            self.thread.close_all({})
        with self._emitting:
            try:
                answer = self.conclude()
            except BaseException as error:  # the resumer must hear, whatever has happened
                answer = Signal(RAISE, error)
            if self.dropped and type(answer) is Signal and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())
                answer = None
            here._stackful_fiber = self.thread.new_root()
            here.gr_context = self.stack = self.context = self._lent = None
            if not (type(answer) is Signal and answer.kind is RAISE):
                self.owner = None  # or else a drop must report the error, if nobody takes it
            self._phase, self._answer = State.DONE, answer
            threaded_fibers.pop(self, None)
        self._ring()

    def check_emitter(self) -> None:
        """Refuse a yield that no later turn could answer."""
        caller = threading.current_thread()
        if self._phase is State.DONE and not (self.closing and self.ending):
            raise CoroutineError(
                f"cannot yield: {self!r} has finished; "
                "its body must wait for the threads that call back"
            )
        if (
            self._phase is State.SUSPENDED
            and caller is self._last
            and (self._emitter is self._thread or caller is threading.main_thread())
        ):
            raise CoroutineError(
                f"cannot yield: {self!r} is not running this code; "
                "call its yield only from its body, or from threads that work for it"
            )

    def hand_over(self, value: Any) -> Any:
        """Yield `value`, from any thread, and block that thread until the next turn."""
        caller = threading.current_thread()
        self.check_emitter()
        with self._emitting:
            self.check_emitter()
            if self.closing and self.ending is not None:
                return self.ending.refuse()
            if self.closing and self.dropped:
                self._insist()
            self._emitter = caller
            self._phase, self._answer, value = State.SUSPENDED, value, None
            self._ring()
            if caller is self._thread:
                message = self._requests.get()
                lend(self, self._lent, 0)
            else:
                message = self._request_for_worker()
            if type(message) is Signal:
                return self.receive(message)
            return self.reply if message is None else message

    def _request_for_worker(self) -> Any:
        """Wait for a request on a thread that exit may join before any `atexit` hook runs."""
        strikes = 0
        while strikes < 2:
            with suppress(queue.Empty):
                return self._requests.get(timeout=_GLANCE)
            last = self._last
            wanted = last and last.is_alive() and not last.daemon
            exiting = getattr(threading, "_SHUTTING_DOWN", False)
            strikes += exiting and (not wanted or last is threading.main_thread())
        self.dropped = True
        return Signal(CLOSE)

    def _insist(self) -> None:
        """Answer a yield that ignores a drop: a thread can end only by unwinding."""
        self._refusals += 1
        if self._refusals == 1:
            handle = self.handle()
            report_unraisable(handle._ignored_close(), handle)
        if self._refusals <= 10:
            raise GeneratorExit
        threaded_fibers.pop(self, None)
