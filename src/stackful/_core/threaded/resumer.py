"""The resumer's side of a `thread=True` body: waiting in line, and taking a turn."""

import os
import queue
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextvars import copy_context
from itertools import takewhile
from types import CodeType
from typing import Any, Final

from ..._base import NOTHING, CoroutineError, report_unraisable, reraise, thread_ident
from ..c import HAS_GIL
from ..chain import first_arguments
from ..fiber import CREATED, DONE, RUNNING, SUSPENDED, Fiber, HandleLike, OwnThread, getcurrent
from ..lifetime.body import discard
from ..lifetime.collector import after_collection, current_collection
from ..lifetime.threads import next_order, running, threaded_fibers
from ..message import CLOSE, RAISE, SPENT, Envelope
from ..stack import lend_exception
from .body import GLANCE, ThreadedBody

GRACE: Final = 3.0  # seconds for which a drop or exit waits for the body to unwind

# A scheduler adds a function wait(listen, shielded) here. That passes a wake-up callback, a *bell*,
# to `listen`, and suspends the running task until the bell is called. With `shielded` it ignores
# cancellation. It returns False if there is no task that may wait.
cooperative_waits: list[Callable[[Callable[[Callable[[], object]], None], bool], bool]] = []


class ThreadedFiber(ThreadedBody):
    """The fiber of such a body. It is also the root of the chain on the body's thread.

    A *turn* begins when a resumer posts a request and ends when an answer is posted. A resumer
    that is interrupted or cancelled leaves its turn open, and the next one takes the answer.
    """

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> None:
        super().__init__(fn, args, origin)
        self._line: dict[Fiber, None] = {}  # those who want a turn, in order of arrival
        self._resumer: Fiber | None = None  # the first of them, who may begin or end a turn
        self._open = False  # a request has been posted, and nobody has taken its answer
        self._isolated = False  # the body keeps the copy of a context that it was lent
        self._pid: int | None = None

    @property
    def own_thread(self) -> OwnThread:  # type: ignore[override]
        return self

    def resumer(self) -> Fiber | None:
        """Return the fiber whose turn it is."""
        return self._resumer

    def is_resumed_here(self) -> bool:
        """Tell whether the running thread was the last to resume it."""
        return self._last is threading.current_thread()

    def take_turn(self, handle: HandleLike, message: Any) -> Any:
        """Wait in line, take one turn, and return the body's answer."""
        me, line = running(), self._line
        self._check_reachable(handle, me)
        try:
            line[me] = None
            self._wait(lambda: next(iter(line.copy())) is me)  # other threads change the line
            self._resumer = me
            return self._exchange(handle, message)
        finally:
            if self._resumer is me:
                self._resumer = None
            if me in line:
                del line[me]
            self._ring()

    def _check_reachable(self, handle: HandleLike, me: Fiber) -> None:
        """Refuse a resume that could never be answered: after a fork, or from inside itself."""
        if self._pid not in (None, os.getpid()) and self.state != DONE:
            raise CoroutineError(
                f"cannot resume {self!r}: its thread did not survive the fork; make a new one"
            )
        link: Fiber | None = me
        while link is not None:
            if link is self or link in self._line:
                raise handle._busy()
            link = link.resumer()

    def _exchange(self, handle: HandleLike, message: Any) -> Any:
        """Finish any turn that was left open, and if need be post `message` as a new request."""
        kind = message.kind if type(message) is Envelope else None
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
            elif type(answer) is Envelope and (kind is None or answer.kind is RAISE):
                return answer
        if kind is not None:
            discard(self)
        if self.state == DONE:
            return None if kind is CLOSE else message if kind is RAISE else Envelope(SPENT)
        if self.state == CREATED:
            self._start(handle, first_arguments(handle, message))
            message = None
        copy = copy_context()  # this also has the running greenlet create its context
        if not self._isolated:
            # A task may give up waiting and run beside the body. Without the GIL, two threads in
            # one context can crash CPython.
            unsafe = not HAS_GIL and any(link.runner or link.scope for link in running().chain())
            self._isolated = unsafe or (self._lent is None and self.context is NOTHING)
            self._lent = copy if self._isolated else getcurrent().gr_context
        self._handled = sys.exception()  # kept for the body to see, as the resumer may leave
        lend_exception(self, self._handled)
        self.state, self._open = RUNNING, True
        self._requests.put(message)
        return self._collect(shielded=kind is CLOSE)

    def _start(self, handle: HandleLike, args: tuple[Any, ...]) -> None:
        """Start the body's thread. If that is interrupted, tell the thread to end."""
        requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        name = f"stackful: {self.name}"
        thread = threading.Thread(target=self._work, args=(requests,), name=name, daemon=True)
        try:
            thread.start()
            self._pid, self.args, self.make_args = os.getpid(), args, None
            self.handle_ref, self.order = weakref.ref(handle, self.on_drop), next_order()
            self.handle_type, self._thread, self._requests = handle.__class__, thread, requests
            self.state, threaded_fibers[self] = SUSPENDED, None
        except RuntimeError as error:  # how Thread.start() may report control-C
            reraise(error.__context__ if type(error.__context__) is KeyboardInterrupt else error)
        finally:
            if self._requests is not requests:
                requests.put(NOTHING)

    def _collect(self, *, shielded: bool) -> Any:
        """Wait for the body's answer, and take it, which ends the turn."""
        self._wait(lambda: self._answer is not NOTHING, shielded=shielded)
        if self.state == DONE:
            self._thread.join()
        lend_exception(self, None)
        self._handled = None
        answer, self._answer, self._open = self._answer, NOTHING, False
        return answer

    def _wait(self, ready: Callable[[], bool], *, shielded: bool = False) -> None:
        """Wait until `ready()`. Suspend only the running task if possible, or else the thread."""

        def listen(bell: Callable[[], object]) -> None:
            self._bells.append(bell)
            if ready():
                self._ring()

        while not ready():
            if not any(wait(listen, shielded) for wait in cooperative_waits):
                self._check_may_block()
                rung = threading.Lock()
                rung.acquire()
                listen(rung.release)
                # Control-C can make a resumer miss ringing for the next one in line.
                rung.acquire(timeout=GLANCE)

    def _check_may_block(self) -> None:
        """Refuse to block this thread while one of its tasks is ahead in line: a deadlock."""
        me = running()
        if threading.get_ident() != thread_ident():  # gevent has made blocking cooperative
            return
        for ahead in takewhile(lambda fiber: fiber is not me, self._line.copy()):
            if ahead.thread is me.thread and (job := ahead.root()).state == SUSPENDED:
                raise CoroutineError(
                    f"cannot resume or close {self!r}: the task {job.name} is waiting for it, and "
                    "this code would block that task's thread; do this in a task that may wait, "
                    "or once that one has been answered or cancelled"
                )

    def on_drop(self, _: object, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close it from whichever thread dropped the handle."""
        if not finalizing():
            self.dropped = True
            after_collection(self.abandon) if current_collection() else self.abandon()

    def abandon(self) -> None:
        """Close it with no caller to report to, waiting a bounded time for the body to unwind."""
        if self in threaded_fibers:
            deadline = time.monotonic() + (GRACE if self.state == SUSPENDED else GLANCE)
            self._requests.put(Envelope(CLOSE))
            # Not join(), which would register a thread that is ending as a new one.
            while self._thread.ident != threading.get_ident() and self._thread.is_alive():
                if time.monotonic() > deadline:
                    break
                time.sleep(0.0002)
        if self.state == DONE and self._resumer is None:
            answer, self._answer, self._open = self._answer, NOTHING, False
            if type(answer) is Envelope and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())
