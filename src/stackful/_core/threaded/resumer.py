"""The resumer's side of a `thread=True` body: starting it, waiting in line, and taking a turn."""

import queue
import sys
import threading
import weakref
from collections.abc import Callable
from contextvars import copy_context
from itertools import takewhile
from types import CodeType
from typing import Any

from ..._base import NOTHING, CoroutineError, join_thread, reraise, thread_ident
from ..c import HAS_GIL
from ..chain import SENT_AHEAD, first_arguments
from ..fiber import CREATED, DONE, RUNNING, STATES, SUSPENDED, Fiber, HandleLike, State, getcurrent
from ..lifetime.body import claim
from ..lifetime.threads import next_order, threaded_fibers
from ..message import CLOSE, RAISE, SPENT, Envelope, is_error
from ..stack import lend_exception
from ..twins import running
from .bell import Bell, schedulers
from .closing import ClosableBody, OnClose
from .exit import watch_consumer, watch_for_exit


class ThreadedFiber(ClosableBody):
    """The fiber of such a body.

    In strict turns, a *turn* begins as a resumer posts a request and ends as one takes the answer.
    A resumer that is interrupted or cancelled leaves its turn open, and the next one ends it.
    """

    __slots__ = ("_handled", "_is_isolated", "_is_open", "_line", "_regular")

    def __init__(
        self, fn: Any, args: Any, origin: CodeType | str, ahead: int, on_close: OnClose | None
    ) -> None:
        super().__init__(fn, args, origin, ahead, on_close)
        self._line: dict[Fiber, Bell | None] = {}  # those who want a turn, in order of arrival
        self._regular: Fiber | None = None  # the latest resumer, which need not be admitted again
        self._is_open = False  # a turn has begun, and has not ended
        self._is_isolated = False  # the body keeps the copy of a context that it was lent
        self._handled: BaseException | None = None  # the resumer's, kept for the body to see

    def status(self) -> State:
        if self.state != RUNNING:
            return STATES[self.state]
        if self._ahead:  # it passes for a generator that runs only when it is resumed
            return State.RUNNING if self._line else State.SUSPENDED
        if self._has_ended:
            return State.DONE
        is_busy = (self._is_open and not self._outbox) or self._deadline is not None
        return State.RUNNING if is_busy else State.SUSPENDED

    def resumer(self) -> Fiber | None:
        return next(iter(self._closers.copy() or self._line.copy()), None)

    def is_resumed_here(self) -> bool:
        return self._consumer is threading.current_thread()

    def try_resume(self, handle: HandleLike) -> None:
        self._check_reachable(handle, running())

    def take_turn(self, me: Fiber, handle: HandleLike, message: Any) -> Any:
        may_be_scheduled = me.parent is not None or me.scope is not None
        if may_be_scheduled and type(message) is not Envelope:
            for scheduler in schedulers:
                scheduler.begin_wait()
        is_regular = me is self._regular and not self._line
        if is_regular and self._ahead and message is None:  # nothing to check, or to wait for
            try:
                item = self._outbox.popleft()
            except IndexError:
                pass
            else:
                if self._inside.is_awaited:
                    self._inside.ring()
                return item
        if type(message) is Envelope and message.kind is CLOSE:
            return self._take_close(handle, me, message)
        if not is_regular:
            self._admit(handle, me)
        try:
            self._line[me] = None
            if len(self._line) > 1:
                self._wait_in_line(me)
            answer = self._exchange(handle, message)
            del self._line[me]
            if self._line:
                self._call_next_in_line()
        except BaseException:  # also if control-C has interrupted the lines above
            self._line.pop(me, None)
            self._call_next_in_line()
            raise
        return answer

    def _take_close(self, handle: HandleLike, me: Fiber, request: Envelope) -> Any:
        """Close it. That does not wait in line, as the resumer in front may wait for ever."""
        if self._is_forked:  # the clean-up is the parent's
            self.state = DONE
        if self.state == DONE:
            return None
        self._check_reachable(handle, me)
        if self._line and not any(each.may_wait() for each in schedulers):
            self._check_may_block()
        if self.status() is State.SUSPENDED and not self._ahead:
            self._lend(sys.exception())
        return self._close(request)

    def _reopen(self) -> None:
        self._is_open = False
        super()._reopen()
        self._ring_all()

    # The line.

    def _admit(self, handle: HandleLike, me: Fiber) -> None:
        """Check a resumer before it joins the line, and take note of its thread."""
        self._check_reachable(handle, me)
        if self._consumer is not (thread := threading.current_thread()):
            self._consumer = thread
            watch_consumer()
        self._regular = me

    def _check_reachable(self, handle: HandleLike, me: Fiber) -> None:
        """Refuse a resume that could never be answered: after a fork, or from inside itself."""
        if self._is_forked:
            raise CoroutineError(
                f"cannot resume {self!r}: its thread did not survive the fork; make a new one"
            )
        link: Fiber | None = me
        while link is not None:
            if link is self or link in self._line or link in self._closers:
                raise handle._busy()
            link = link.resumer()

    def _wait_in_line(self, me: Fiber) -> None:
        def is_first() -> bool:
            return next(iter(self._line.copy())) is me

        bell = self._line[me] = Bell()
        while not is_first():
            if not bell.suspend(is_first):
                self._check_may_block()
                bell.block(is_first)

    def _call_next_in_line(self) -> None:
        if (bell := next(iter(self._line.copy().values()), None)) is not None:
            bell.ring()

    def _wait_once(self, is_due: Callable[[], object]) -> None:
        """In a turn, wait for a ring, unless `is_due()`. In a task, let the others run."""
        me = running()
        is_alone = me.parent is None and me.scope is None  # so no scheduler runs it
        if is_alone or not (is_due() or self._outside.suspend(is_due)):
            self._outside.block(is_due)

    def _check_may_block(self) -> None:
        """Refuse to block this thread while one of its tasks is ahead in line: a deadlock."""
        me = running()
        if threading.get_ident() != thread_ident():  # gevent has made blocking cooperative
            return
        for ahead in takewhile(lambda fiber: fiber is not me, self._line.copy()):
            job = ahead.root()
            if ahead.thread is me.thread and job.state == SUSPENDED:
                raise CoroutineError(
                    f"cannot resume or close {self!r}: the task {job.name} is waiting for it, and "
                    "this code would block that task's thread; do this in a task that may wait, "
                    "or once that one has been answered or cancelled"
                )

    # The turn.

    def _exchange(self, handle: HandleLike, message: Any) -> Any:
        """Pass on `message`, unless an open turn has an answer that is due first."""
        if self.state == CREATED:
            self._start(handle, first_arguments(handle, message))
        elif type(message) is Envelope and message.kind is RAISE:
            return self._throw_ahead(message) if self._ahead else self._throw_in_turn(message)
        elif self._ahead:
            if message is not None:
                raise CoroutineError(SENT_AHEAD)
        elif not self._is_open:
            self._begin_turn(message)
        return self._take_answer()

    def _begin_turn(self, message: Any) -> None:
        if self._deadline is None and self.state != DONE:
            if (handled := sys.exception()) is not None or not self._is_isolated:
                self._lend(handled)
            self._is_open = True
            self._requests.append(message)
            if self._inside.is_awaited:
                self._inside.ring()

    def _has_answer(self) -> bool:
        if self._deadline is not None:  # what is left is the closer's
            return self.state == DONE
        return bool(self._outbox) or self._has_ended or self.state == DONE

    def _take_answer(self) -> Any:
        """Wait for the next item, or else the end, and take it."""
        while True:
            if self._inside.is_awaited:  # for a request, or for room
                self._inside.ring()
            self._wait_once(self._has_answer)
            has_ended = self._has_ended  # read first, as every item comes before the end
            if self.state == DONE:
                return self._answer_when_spent()
            if self._deadline is not None or not (has_ended or self._outbox):
                continue
            if self._handled is not None:
                self._lend_exception(None)
            self._is_open = False
            try:
                item = self._outbox.popleft()
            except IndexError:
                if has_ended:
                    join_thread(self._thread)
                    return self._spend() or Envelope(SPENT)
            else:
                if self._ahead and self._inside.is_awaited:
                    self._inside.ring()
                return item

    def _answer_when_spent(self) -> Envelope:
        if self.dropped:
            raise CoroutineError(
                f"cannot resume {self!r}: it was closed as the program began to exit; "
                "keep the main thread alive until it has been read"
            )
        return Envelope(SPENT)

    def _throw_in_turn(self, throw: Envelope) -> Any:
        """Throw at the yield that ends any open turn. With no body to take it, send it back."""
        if self._is_open:
            answer = self._take_answer()
            if is_error(answer):
                return answer
        if self._deadline is not None or self.state == DONE:
            return throw
        self._begin_turn(throw)
        return self._take_answer()

    def _throw_ahead(self, throw: Envelope) -> Any:
        """Throw at the pending or the next yield. An error that ends the body drops the outbox."""
        self._requests.extend((throw, None))  # the second is taken if the body yields again
        self._inside.ring()
        while not self._has_taken_requests():
            self._wait_once(self._has_taken_requests)
        was_taken = throw.payload is None
        if self._has_ended and (not was_taken or any(map(is_error, self._end.copy()))):
            self._outbox.clear()
        answer = self._take_answer()
        return answer if was_taken or is_error(answer) else throw

    def _has_taken_requests(self) -> bool:
        return not self._requests or self._has_ended or self.state == DONE

    # The start, and what the body borrows.

    def _start(self, handle: HandleLike, args: tuple[Any, ...]) -> None:
        """Start the body's thread, unless a close comes first. That begins the first turn."""
        verdict: queue.SimpleQueue[bool] = queue.SimpleQueue()

        def run_if_wanted() -> None:
            if verdict.get():
                self._run()

        thread = threading.Thread(target=run_if_wanted, name=f"stackful: {self.name}", daemon=True)
        owner, order = weakref.ref(handle, self.on_drop), next_order()
        self._is_isolated = self._ahead > 0 or self.context is NOTHING
        self._lent = copy_context()
        self._lend(None if self._ahead else sys.exception())
        try:
            thread.start()
            if claim(self, RUNNING):
                self.args = args
                self.handle_type = handle.__class__
                self.handle_ref = owner
                self.order = order
                self._thread = thread
                self._is_open = True
                threaded_fibers[self] = None
        except RuntimeError as error:  # how Thread.start() may report control-C
            reraise(error.__context__ if type(error.__context__) is KeyboardInterrupt else error)
        finally:
            verdict.put(self._thread is thread)
        if self._on_close:
            watch_for_exit()

    def _lend(self, handled: BaseException | None) -> None:
        """Have the body see the resumer's context variables, and the error that it is handling."""
        if not self._is_isolated:
            copy = copy_context()  # this also has the running greenlet create its context
            # A task may give up waiting and run beside the body. Without the GIL, two threads in
            # one context can crash CPython.
            if not HAS_GIL and any(link.runner or link.scope for link in running().chain()):
                self._is_isolated = True
            self._lent = copy if self._is_isolated else getcurrent().gr_context
        if handled is not self._handled:
            self._lend_exception(handled)

    def _lend_exception(self, handled: BaseException | None) -> None:
        lend_exception(self, handled)
        self._handled = handled

    def on_fork(self) -> None:
        super().on_fork()
        self._regular = None
