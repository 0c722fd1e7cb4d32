"""The body's side of `thread=True`: running on the thread, and yielding from there."""

import queue
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from contextvars import Context
from types import CodeType
from typing import Any, Final

from ..._base import NOTHING, CoroutineError, is_joining_threads, report_unraisable
from ..c import speedups
from ..chain import lend_context
from ..fiber import DONE, STATES, SUSPENDED, Fiber, State, Unset, getcurrent
from ..lifetime.body import call_body, conclude
from ..lifetime.threads import running, threaded_fibers
from ..message import CLOSE, RAISE, Envelope, receive

_call_body: Callable[[Fiber], Any] = speedups.call_body if speedups else call_body

GLANCE: Final = 0.25  # seconds after which a wait looks again, in case no wake-up ever comes


class ThreadedBody(Fiber):
    """Takes requests from a queue, posts answers, and wakes the resumers that wait for one."""

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> None:
        super().__init__(fn, args, origin)
        self._requests: queue.SimpleQueue[Any] | Unset = None
        self._answer: Any = NOTHING
        self._lent: Context | Unset = None  # the present resumer's context, or a lasting copy
        self._borrowed: Context | None = None  # the one that the body was last given
        self._bells: list[Callable[[], object]] = []  # each wakes one waiting resumer
        self._emitting = threading.Lock()  # held from posting an answer to the next request
        self.batching: AbstractContextManager[object] = threading.Lock()  # held to add to the batch
        self._thread: threading.Thread | Unset = None
        self._last: threading.Thread | None = None  # the thread of the latest resumer
        self._emitter: threading.Thread | None = None  # the thread of the latest yield
        self._refusals = 0

    def status(self) -> State:
        """Return the public state."""
        return STATES[self.state]

    def _ring(self) -> None:
        """Wake every waiting resumer, so that each checks whether it can go on."""
        with suppress(IndexError):
            while self._bells:
                self._bells.pop(0)()

    def _work(self, requests: queue.SimpleQueue[Any]) -> None:
        """Be the body's thread: wait for the first request, run the body, and post its end."""
        first = requests.get()
        if first is NOTHING:
            return
        here = getcurrent()
        self.thread = running().thread
        self.drops, self.stack, here._stackful_fiber = self.thread.drops, here, self
        entered = here.gr_context  # from 3.14 the thread runs in a context that it must leave
        here.gr_context = self._borrowed = self._lent
        self.context = NOTHING  # matches no resumer's, so that `resume` never takes its fast path
        try:
            if first is not None:  # thrown in or closed before the body could begin
                receive(self, first)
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
                answer = Envelope(RAISE, error)
            if self.dropped and type(answer) is Envelope and answer.kind is RAISE:
                report_unraisable(answer.take(), self.handle())
                answer = None
            self.stack, here._stackful_fiber = None, self.thread.new_root()
            here.gr_context = entered
            self._borrowed = self._lent = None
            if not (type(answer) is Envelope and answer.kind is RAISE):
                self.handle_ref = None  # with an error it stays, so that a drop can report that
            self.state, self._answer = DONE, answer
            threaded_fibers.pop(self, None)
        self._ring()

    def why_cannot_yield(self) -> str | None:
        """Say why the calling thread may not yield: no resume could ever wake it. Or None."""
        caller = threading.current_thread()
        if self.state == DONE and not (self.closing and self.ending):
            return f"{self!r} has finished; its body must wait for the threads that call back"
        # The resumer itself would block for a turn that only it can give. But a pool's thread may
        # have been the resumer once and work for the body now, so refuse only the clear cases.
        is_no_worker = self._emitter is self._thread or caller is threading.main_thread()
        if self.state == SUSPENDED and caller is self._last and is_no_worker:
            return (
                f"{self!r} is not running this code; "
                "call its yield only from its body, or from threads that work for it"
            )
        return None

    def hand_over(self, value: Any) -> Any:
        """Yield `value`, from any thread, and block that thread until the next turn."""
        caller = threading.current_thread()
        with self._emitting:
            if reason := self.why_cannot_yield():  # it may have ended meanwhile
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
                lend_context(self.child, self.stack.gr_context, 1)
            else:
                message = self._request_for_worker()
            if type(message) is Envelope:
                return receive(self, message)
            return self.reply if message is None else message

    def _request_for_worker(self) -> Any:
        """Wait for a request on a thread that exit may join before any `atexit` hook runs.

        Exit would wait for that thread for ever. So act as if closed, once two checks have found
        exit under way and no resumer left that could send a request.
        """
        strikes = 0
        while strikes < 2:
            with suppress(queue.Empty):
                return self._requests.get(timeout=GLANCE)
            last = self._last
            wanted = last and last.is_alive() and not last.daemon
            strikes += is_joining_threads() and (not wanted or last is threading.main_thread())
        self.dropped = True
        return Envelope(CLOSE)

    def _insist(self) -> None:
        """Deal with a body that yields again after a drop has closed it.

        A thread can end only by unwinding, so raise `GeneratorExit` again. After ten times, give
        up and leave it blocked.
        """
        self._refusals += 1
        if self._refusals == 1:
            handle = self.handle()
            report_unraisable(handle._ignored_close(), handle)
        if self._refusals <= 10:
            raise GeneratorExit
        threaded_fibers.pop(self, None)
