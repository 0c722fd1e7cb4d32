"""The body's side of `thread=True`: running on the thread, and yielding from there or a worker.

A *worker* is any other thread that yields for the body. The two sides share three queues:

    _requests   inwards: what a resume sends, a throw or a close
    _outbox     outwards: the items that have been made and not taken
    _end        outwards: the message of the body's end, due after the items

In strict turns, a yield adds its item and waits for a request. A body that runs ahead waits only
for room in the outbox.
"""

import threading
from collections import deque
from collections.abc import Callable
from contextvars import Context
from types import CodeType, FrameType
from typing import Any, Final
from weakref import WeakSet

from ..._base import FORKED, report_unraisable
from ..c import speedups
from ..chain import lend_context, refuse_item, why_cannot_suspend
from ..fiber import DONE, Fiber, ThreadLike, Unset, getcurrent
from ..lifetime.body import call_body, conclude
from ..lifetime.collector import collecting, current_collection
from ..lifetime.threads import threaded_fibers
from ..message import CLOSE, RAISE, Envelope, is_error, receive
from ..stack import own_exception
from ..twins import running
from .bell import Bell
from .exit import watch_for_exit

_call_body: Callable[[Fiber], Any] = speedups.call_body if speedups else call_body

# How often a closed body may be refused before it counts as one that will not stop.
_MOST_REFUSALS: Final = 10


class ThreadedBody(Fiber):
    """The root of the chain on the body's thread. Its `state` is RUNNING until it is spent."""

    __slots__ = (
        "_ahead", "_borrowed", "_closers", "_consumer", "_defies_close", "_end", "_has_ended",
        "_has_returned", "_inside", "_is_forked", "_is_left", "_is_parked_in_close", "_lent",
        "_outbox", "_outside", "_refusals", "_requests", "_thread", "_worker", "_workers",
        "_workers_done", "_workers_reply", "_workers_yielding", "_yielding",
    )  # fmt: skip

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str, ahead: int) -> None:
        super().__init__(fn, args, origin)
        self._ahead = ahead  # how many items the outbox holds; 0 in strict turns
        self._requests: deque[Any] = deque()
        self._outbox: deque[Any] = deque()
        self._end: deque[Any] = deque()
        self._yielding = threading.Lock()  # lets one thread yield at a time
        self._inside = Bell()  # for that thread
        self._outside = Bell()  # for the resumer whose turn it is
        self._closers: dict[Fiber, Bell] = {}  # those that wait for its end
        self._workers_done = Bell()  # for the body, once it has returned

        self._thread: threading.Thread | Unset = None
        self._consumer: threading.Thread | None = None  # the thread of the latest resume
        self._worker: threading.Thread | None = None  # the latest to yield ...
        self._workers: WeakSet[threading.Thread] = WeakSet()  # ... and all that have
        self._workers_yielding: dict[threading.Thread, None] = {}
        self._workers_reply: Any = None  # `reply`, which a `yield_from` hides for the body alone
        self._lent: Context | Unset = None  # the present resumer's context, or a lasting copy
        self._borrowed: Context | None = None  # the one that the body was last given

        self._has_returned = False  # or failed; no further yield may begin
        self._has_ended = False  # its end has been put in `_end`
        self._is_left = False  # it goes on with nobody to take its end
        self._is_forked = False  # this is a forked child
        self._refusals = 0  # how often its own thread has been given the stop signal ...
        self._defies_close = False  # ... and whether it has gone on regardless
        self._is_parked_in_close = False  # it has no ending, and has yielded as it was closed

    # The thread.

    def _run(self) -> None:
        """Run the body, on its thread, and post its end."""
        here = getcurrent()
        self.thread = running().thread
        self.drops = self.thread.drops
        self.stack = here
        here._stackful_fiber = self
        entered = here.gr_context  # from 3.14 the thread runs in a context that it must leave
        here.gr_context = self._borrowed = self._lent
        self._workers_reply = self.reply
        try:
            self.result = _call_body(self)
            self.fn = self.args = None  # a finaliser of theirs may have a last item to yield
        except BaseException as error:
            self.failure = error
        if here.parent is None:  # a real thread, and not gevent's imitation
            self.thread.close_all()
        self._has_returned = True
        while self._workers_yielding:
            self._workers_done.block(lambda: not self._workers_yielding)
        try:
            self._end.append(conclude(self))
        except BaseException as error:  # the resumer must hear, whatever has happened
            self._end.append(Envelope(RAISE, error))
        self.stack, here._stackful_fiber = None, self.thread.new_root()
        here.gr_context = entered
        self._borrowed = self._lent = None
        self._has_ended = True
        if self._is_left:
            self._report_end()
        self._ring_all()

    def _ring_all(self) -> None:
        """Wake the resumer and each closer."""
        for bell in self._outside, *self._closers.copy().values():
            bell.ring()

    def _spend(self) -> Any:
        """Finish a body that has ended. Return its end, or None if that has been taken."""
        try:
            return self._end.pop()
        except IndexError:
            return None
        finally:
            self.state, self.handle_ref = DONE, None
            self._requests.clear()
            self._outside.ring()
            threaded_fibers.pop(self, None)

    def _report_end(self) -> None:
        """Finish a body that has ended for no caller, and give its error to the hook."""
        handle = self.handle()
        end = self._spend()
        error = end.take() if is_error(end) else self.take_loss()
        if error is not None:
            report_unraisable(error, handle)

    def shows(self, frame: FrameType) -> bool:
        return frame.f_globals is not vars(threading)

    # Who may yield.

    def yields_as_is(self) -> bool:
        return False

    def yield_blocks(self, link: Fiber) -> bool:
        return link.thread is self.thread

    def why_out_of_reach(self, here: ThreadLike) -> None:
        return None

    def why_no_resumer(self) -> str | None:
        if self._is_forked:
            return FORKED
        if self._has_returned and not self.closing:
            return self._too_late()
        if running() is not self and self._is_consumers_thread() and not self.closing:
            return (
                f"{self!r} is not running this code, and its consumer's thread would wait for "
                "itself; have the callback put to a queue.SimpleQueue that the body reads"
            )
        return None

    def _too_late(self) -> str:
        return f"{self!r} has finished; its body must wait for the threads that call back"

    def _is_consumers_thread(self) -> bool:
        """Tell whether a yield from here would wait for a resume that only this thread makes."""
        caller = threading.current_thread()
        if caller is not self._consumer:
            return False
        # A pool's thread may have been the consumer once and work for the body now.
        is_certain = caller is threading.main_thread() or self.resumer() is not None
        return is_certain or self._worker is None

    # The yield.

    def hand_over(self, value: Any) -> Any:
        """Yield `value`, from any thread. That blocks the thread if the body may not go on."""
        me = running()
        if me is self and not (self.no_yields or self._workers_yielding or self._requests):
            if len(self._outbox) < self._ahead:  # the usual case, as in `_post`
                self._outbox.append(value)
                if self._outside.is_awaited:
                    self._outside.ring()
                return self.reply
            if not (self._has_returned or collecting):
                return self._post(value, self.reply)
        is_unusual = me.parent is not None or me.no_yields or current_collection()
        reason = why_cannot_suspend(self) if is_unusual else self.why_no_resumer()
        if reason is not None:
            return refuse_item(self, reason)
        caller = threading.current_thread()
        if caller is self._thread:
            return self._post(value, self.reply)
        if caller is not self._worker:
            self._worker = caller
            self._workers.add(caller)
        try:
            self._workers_yielding[caller] = None
            if self._has_returned and not self.closing:  # now that the body's end would wait
                return refuse_item(self, self._too_late())
            return self._post(value, self._workers_reply)
        finally:
            self._workers_yielding.pop(caller, None)
            if self._has_returned:
                self._workers_done.ring()

    def _post(self, value: Any, reply: Any) -> Any:
        """Put an item in the outbox, and return what the yield does."""
        requests = self._requests
        with self._yielding:
            while self._ahead and not requests:
                if len(self._outbox) < self._ahead:
                    self._outbox.append(value)
                    if self._outside.is_awaited:
                        self._outside.ring()
                    return reply
                if self._workers_yielding:
                    watch_for_exit()
                self._inside.block(self._may_go_on)
            # A close that nobody has taken yet is among the requests, and is met below.
            if requests or not self.closing:
                self._outbox.append(value)
            elif self.hooks.ending is not None:
                return self._refuse()
            else:
                self._ignore_close()
            if self._outside.is_awaited:
                self._outside.ring()
            del value
            if self._workers_yielding:
                watch_for_exit()
            while not requests:
                self._inside.block(requests.__len__)
            request = requests.popleft()
            if self._ahead:  # a resumer that throws waits for its requests to be taken
                self._outside.ring()
            if self._borrowed is not self._lent or self.child is not None:
                self._borrow_context()
            if type(request) is not Envelope:
                return reply if request is None else request
            if request.kind is CLOSE:
                self._count_refusal()
            return receive(self, request)

    def _may_go_on(self) -> bool:
        return bool(self._requests) or len(self._outbox) < self._ahead

    def _borrow_context(self) -> None:
        """Go on in the context of the new resumer, unless this is a worker."""
        if threading.current_thread() is self._thread:
            if self.stack.gr_context is self._borrowed:  # and not one from Context.run()
                self.stack.gr_context = self._borrowed = self._lent
            lend_context(self.child, self.stack.gr_context, 1)

    # The stop signal.

    def begin_closing(self) -> None:
        if self.hooks.ending is not None:
            self.hooks.yield_override = self._refuse
        self.closing = True

    def _refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Give the ending's stop signal, in place of a yield."""
        assert self.hooks.ending is not None
        self._count_refusal()
        return self.hooks.ending.refuse()

    def _ignore_close(self) -> None:
        """Deal with a yield after a close, in a body with no ending.

        As in a native generator, it suspends, and `close` raises. But a thread can end only by
        unwinding, so with no caller to tell, first raise `GeneratorExit` some more times.
        """
        self._count_refusal()
        if self.dropped or self._is_left:
            if self._refusals == 2:
                handle = self.handle()
                report_unraisable(handle._ignored_close(), handle)
            if self._refusals <= _MOST_REFUSALS:
                raise GeneratorExit
        self._is_parked_in_close = True
        self._ring_all()

    def _count_refusal(self) -> None:
        """Take note of how the body's own thread heeds the close, for whoever waits for it."""
        if threading.current_thread() is self._thread:
            self._refusals += 1
            # A clean-up may call back while the stop signal is on its way out.
            is_clean_up = own_exception() is not None and self._refusals <= _MOST_REFUSALS
            if self._refusals > 1 and not is_clean_up:
                self._defies_close = True
            for bell in self._closers.copy().values():
                bell.ring()

    def on_fork(self) -> None:
        super().on_fork()
        self.no_yields = (FORKED,)
        self._is_forked = True
        self._outbox.clear()
