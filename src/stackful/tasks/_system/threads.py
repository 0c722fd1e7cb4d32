"""Waiting for threads: `to_thread`, `from_thread`, and the turns of a `thread=True` generator."""

from __future__ import annotations

import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, Final, cast

from ..._base import CoroutineError, T, Ts, call_user, check_body, register_at_fork, uninterruptible
from ..._core import Fiber, NoYield, running, schedulers
from .._kernel import (
    Engine,
    Runner,
    Waiter,
    begin_wait,
    can_wait,
    cancelled,
    may_suspend,
    require_runner,
)
from .._sync.locks import Semaphore
from . import workers
from .workers import Outcome

MAX_THREADS: Final = 40

_NO_YIELD: Final = (
    "that would suspend a to_thread() call while its thread waits in from_thread(); "
    "send the values through a Channel, or use tasks.produce()"
)

# How many from_thread calls enclose this code. Each level has a limit of its own, or else the
# outer calls could hold every permit while they wait for inner ones. The number is in a list so
# that it can be taken back from a task that was started in such a call and has outlived it.
_level: ContextVar[Sequence[int]] = ContextVar("stackful: level of from_thread", default=(0,))

# Makes one engine's limits, by level.
_make_limits: Final = partial(defaultdict[int, Semaphore], lambda: Semaphore(MAX_THREADS))

# The call that each worker is in. Not a `threading.local`: gevent may yet redefine a thread.
_calls: dict[int, _Call] = {}

register_at_fork(after_in_child=_calls.clear)  # a worker that forks has no task in the child


class _Call:
    """One call of `to_thread`. The worker wakes the task with a request, or with the outcome."""

    def __init__(
        self, runner: Runner, fn: Any, args: tuple[Any, ...], abandon: bool, limiter: Semaphore
    ) -> None:
        self.engine, self.abandon_on_cancel = runner.engine, abandon
        self._limiter = limiter
        self._work = partial(Outcome, copy_context().run, fn, *args)
        self._replies: queue.SimpleQueue[Outcome | None] = queue.SimpleQueue()  # None: task left
        self._expect(runner, fn)

    # The task's side.

    def wait(self, runner: Runner) -> Any:
        """Do what the worker asks until it is done, and return its result."""
        try:
            while True:
                with self.engine.outside_work:
                    message = self._waiter.park_unchecked()
                if type(message) is Outcome:
                    return message.take()
                reply = Outcome(_serve, runner, *message)
                if isinstance(reply.error, GeneratorExit):  # the task itself is being closed
                    reply.take()
                self._expect(runner, self._waiter.subject)
                self._replies.put(reply)
        finally:
            self._waiter.subject = None
            self._replies.put(None)

    def _expect(self, runner: Runner, fn: object) -> None:
        """Make the waiter for the worker's next message, before the worker can send that."""
        self._waiter = Waiter(runner, "a thread that runs", fn)
        self._waiter.withdraw = None if self.abandon_on_cancel else lambda: False

    # The worker's side.

    def run(self) -> None:
        """Call the function."""
        _calls[threading.get_ident()] = self
        self._outcome = self._work()
        _calls.pop(threading.get_ident(), None)
        del self._work

    def report(self) -> None:
        """Give up the permit, and wake the task."""
        self._limiter._release_from_thread(self.engine, partial(self._waiter.wake, self._outcome))

    def ask(self, fn: Callable[..., T], args: tuple[Any, ...]) -> T:
        """Have the task call `fn(*args)`, and block until it has."""
        if not self.engine.closed:
            self.engine.post(partial(self._waiter.wake, (fn, args)))
            if (reply := self._replies.get()) is not None:
                return cast(T, reply.take())
            self._replies.put(None)  # for the next request
        raise cancelled()


def _serve(runner: Runner, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """In the task, make the call that its worker has asked for with `from_thread`."""
    runner.check()
    level = [_level.get()[0] + 1]
    token = _level.set(level)
    try:
        with NoYield(_NO_YIELD, waits=False):
            return call_user(fn, args)
    finally:
        level[0] = 0
        _level.reset(token)


@uninterruptible
def to_thread(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    abandon_on_cancel: bool = False,
    limiter: Semaphore | None = None,
) -> T:
    """Call `fn(*args)` on another thread, with a copy of the context, and wait for it.

    Once it has begun, a cancellation waits for it and the result is still returned.

    :param abandon_on_cancel: Let a cancellation end the wait at once, and discard the outcome.
    :param limiter: The call holds one of its permits until `fn` ends, even if it is abandoned.
        Calls that have none share a limit of 40 for each loop.
    """
    check_body(fn)
    if limiter is not None and not isinstance(limiter, Semaphore):
        raise TypeError(f"limiter must be a tasks.Semaphore, not {limiter!r}")
    runner = require_runner()
    runner.check_may_wait()
    if limiter is None:
        limiter = runner.engine.shared(_make_limits)[_level.get()[0]]
    call = _Call(runner, fn, args, abandon_on_cancel, limiter)
    limiter._acquire_for_thread()
    try:
        workers.start(call)
    except BaseException:
        limiter._release_from_thread(runner.engine)
        raise
    return cast(T, call.wait(runner))


def from_thread(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """In a function that `to_thread` runs, have the waiting task call `fn(*args)`, which may wait.

    Returns or raises as `fn` does. If that task is cancelled, or has abandoned this thread,
    `fn` is not called and this raises `Cancelled`: let it pass.
    """
    check_body(fn)
    if (call := _calls.get(threading.get_ident())) is None:
        raise CoroutineError(
            "from_thread() works only on a thread that to_thread() started; in a task call the "
            "function directly, and from any other thread use Scheduler.submit()"
        )
    return call.ask(fn, args)


def works_for(engine: Engine) -> bool:
    """Tell whether one of the engine's tasks is held up until the running code returns."""
    link: Fiber | None = running()
    while link is not None:
        if link.runner is not None and link.runner.engine is engine:
            return True
        link = link.resumer()
    call = _calls.get(threading.get_ident())
    return call is not None and call.engine is engine and not call.abandon_on_cancel


@uninterruptible
class _Waits:
    """Lets other tasks run while one waits for a `thread=True` body."""

    def may_wait(self) -> bool:
        return may_suspend()

    def begin_wait(self) -> None:
        if not running().no_waits and can_wait():
            begin_wait()

    def wait(
        self, listen: Callable[[Callable[[], object]], None], seconds: float | None, shielded: bool
    ) -> None:
        runner = require_runner()
        waiter = Waiter(runner, "the turn of a thread=True body")
        waiter.shielded = shielded
        with runner.engine.outside_work:
            if seconds is not None:
                waiter.wake_after(seconds)
            listen(partial(runner.engine.post, waiter.wake))
            waiter.park_unchecked()


schedulers.append(_Waits())
