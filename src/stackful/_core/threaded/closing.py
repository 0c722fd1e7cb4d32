"""How a `thread=True` body is closed: by one rule, for a close, a drop and exit.

1. Each yield that is pending, and each later one, gives the stop signal.
2. `on_close` is called.
3. The closer waits: without limit while the body is *unwinding*, and otherwise until `GRACE`
   seconds after step 1. Control-C ends the wait.
4. If the body has not ended, it is *left* to finish by itself, and its error goes to the hook.
"""

import sys
import threading
import warnings
from collections.abc import Callable
from time import monotonic
from types import CodeType
from typing import Any, Final

from ..._base import (
    call_user,
    join_thread,
    known_thread,
    put_at_root,
    report_unraisable,
    users_stacklevel,
)
from ..fiber import DONE, Fiber
from ..lifetime.collector import after_collection, current_collection
from ..lifetime.threads import never_closed, running, threaded_fibers
from ..message import CLOSE, RAISE, Envelope, is_error
from .bell import Bell
from .body import ThreadedBody
from .exit import may_read_on

GRACE: Final = 3.0

OnClose = Callable[[], object]


class ClosableBody(ThreadedBody):
    """Adds the closer's side."""

    __slots__ = ("_deadline", "_has_warned", "_on_close", "_on_close_returned")

    def __init__(
        self, fn: Any, args: Any, origin: CodeType | str, ahead: int, on_close: OnClose | None
    ) -> None:
        super().__init__(fn, args, origin, ahead)
        self._on_close = [] if on_close is None else [on_close]  # emptied by whoever calls it
        self._on_close_returned = False
        self._deadline: float | None = None  # set once a close has begun
        self._has_warned = False

    def _close(self, request: Envelope) -> Any:
        """Close it for a caller, and return the answer to that."""
        try:
            failure = self._signal(request)
            has_ended = self._wait_for_end(is_patient=True)
        except BaseException as interrupt:
            self._leave(for_good=isinstance(interrupt, KeyboardInterrupt))
            raise
        if has_ended:
            answer = self._spend()
        elif self._is_parked_in_close:
            return self._reopen()
        else:
            answer = self._leave_with_warning()
        if failure is not None:
            if is_error(answer):
                put_at_root(failure, answer.take())
            return Envelope(RAISE, failure)
        is_earlier_return = type(answer) is Envelope and not is_error(answer)
        return None if is_earlier_return else answer

    def abandon(self, is_patient: bool = True) -> bool:
        if self not in threaded_fibers:
            return True
        try:
            self._signal_for_no_caller()
            if self._is_waiting_for(running()):
                self._leave()
            elif self._wait_for_end(is_patient):
                self._report_end()
            elif self._is_parked_in_close:
                self._leave(for_good=True)
            elif (warning := self._leave_with_warning()) is not None:
                report_unraisable(warning.take(), self.handle())
        except BaseException as interrupt:
            self._leave(for_good=isinstance(interrupt, KeyboardInterrupt))
            raise
        return True

    def on_drop(self, _: object, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """Close it from whichever thread dropped the handle."""
        if finalizing():
            return
        self.dropped = True
        if current_collection():
            # A collection may have interrupted code that holds a lock which the clean-up needs.
            after_collection(lambda: self.abandon(is_patient=False))
        else:
            self.abandon()

    def awaits_close(self) -> bool:
        return self in threaded_fibers

    # Steps 1 and 2.

    def _signal(self, request: Envelope) -> BaseException | None:
        """Begin the close, unless another has. Return the error of `on_close`, if it has one."""
        if self._deadline is not None:
            return None
        self._deadline = monotonic() + GRACE
        is_live = not self._has_returned
        if self.hooks.ending is not None:
            self.begin_closing()
        self._requests.append(request)
        self._ahead = 0  # a yield that ignores the close must suspend, or nobody would notice
        self._outbox.clear()
        self._inside.ring()
        return self._call_on_close() if is_live else None

    def _call_on_close(self) -> BaseException | None:
        try:
            on_close = self._on_close.pop()
        except IndexError:
            return None
        try:
            call_user(on_close)
        except KeyboardInterrupt:
            raise
        except BaseException as failure:
            return failure
        self._on_close_returned = True
        return None

    def _signal_for_no_caller(self) -> None:
        self.dropped = True
        if (failure := self._signal(Envelope(CLOSE))) is not None:
            report_unraisable(failure, self.handle())

    # Step 3.

    def _is_unwinding(self) -> bool:
        return (self._refusals > 0 or self._on_close_returned) and not self._defies_close

    def _wait_for_end(self, is_patient: bool) -> bool:
        """Wait for as long as the rule allows, and tell whether the body has ended."""
        me = running()
        # The body may be waiting for a worker of its own.
        is_patient = is_patient and known_thread() not in self._workers
        try:
            bell = self._closers[me] = Bell()
            while not self._has_answered_close() and self._wait_for_news(bell, is_patient):
                pass
        finally:
            self._closers.pop(me, None)
        if self._has_ended:
            join_thread(self._thread)
        return self._has_ended

    def _has_answered_close(self) -> bool:
        return self._has_ended or self._is_parked_in_close or self._deadline is None

    def _wait_for_news(self, bell: Bell, is_patient: bool) -> bool:
        """Wait for news of the body. Return False if its time is up."""
        was_unwinding = self._is_unwinding()

        def has_news() -> bool:
            return self._has_answered_close() or self._is_unwinding() != was_unwinding

        seconds = None
        if not (was_unwinding and is_patient):
            seconds = (self._deadline or 0.0) - monotonic()
            if seconds <= 0:
                return False
        if self.dropped or not bell.suspend(has_news, seconds, shielded=True):
            bell.block(has_news, seconds)
        return True

    def _is_waiting_for(self, fiber: Fiber) -> bool:
        """Tell whether the body is held up until the code of `fiber` goes on."""
        link: Fiber | None = fiber
        while link is not None and link is not self:
            link = link.resumer()
        return link is self

    # Step 4.

    def _leave(self, for_good: bool = False) -> None:
        """Let the body finish by itself. Exit waits for it again, unless this is `for_good`."""
        self._is_left = True
        self.state = DONE
        if for_good and self in threaded_fibers:
            never_closed.append(self)
            threaded_fibers.pop(self, None)
        if self._has_ended:
            self._report_end()
        self._ring_all()

    def _leave_with_warning(self) -> Envelope | None:
        """Leave a body whose time is up. Return the warning, if a filter makes an error of it."""
        self._leave()
        if self._has_warned or self._is_unwinding():
            return None
        self._has_warned = True
        advice = "have it yield or return more often"
        if self.hooks.ending is not None:
            advice = self.hooks.ending.advice_for_close
        try:
            warnings.warn(
                f"{self!r} did not stop within {GRACE:g} seconds of its close, and is left to "
                f"finish on its thread; {advice}",
                RuntimeWarning,
                stacklevel=users_stacklevel(),
            )
        except RuntimeWarning as error:
            return Envelope(RAISE, error)
        return None

    def _reopen(self) -> None:
        """Undo a close that the body has ignored. It is suspended at a yield, and may go on."""
        self._deadline, self._refusals = None, 0
        self._is_parked_in_close = self._defies_close = False
        self._outbox.clear()

    # Before exit joins threads: see `exit.py`.

    def holds_up_exit(self) -> bool:
        """Tell whether a thread may be waiting for a consumer or a close that will never come."""
        may_hold_thread = bool(self._workers_yielding or self._on_close) and not self._has_ended
        return may_hold_thread and self._deadline is None and not may_read_on(self._consumer)

    def forget_consumer(self, thread: threading.Thread) -> None:
        """Take note that a thread, which may have been its consumer, is ending."""
        if self._consumer is thread:
            self._consumer = None

    def close_for_exit(self) -> None:
        """Take steps 1 and 2. The `atexit` hook takes the rest."""
        self._signal_for_no_caller()
        self._leave()
