"""Waiting for threads: `to_thread`, `from_thread`, and the turns of a `thread=True` generator."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any, Final, TypeVar, TypeVarTuple

from ..._base import CoroutineError, check_body, reraise, uninterruptible, user_traceback
from ..._core import Fiber, running, task_waits
from .._asyncio.private import register_at_fork
from .._kernel import (
    Engine,
    Runner,
    Waiter,
    call_user,
    cancelled,
    may_suspend,
    refuse,
    require_runner,
)
from .._sync.locks import Semaphore
from . import workers as _workers

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MAX_THREADS: Final = 40

_NO_YIELD: Final = (
    "that would suspend a to_thread() call while its thread waits in from_thread(); "
    "send the values through a Channel, or use tasks.produce()"
)

# How many from_thread calls enclose this code. Each level has a limit of its own, or else the
# outer calls could hold every permit while they wait for inner ones. The number is in a list so
# that it can be taken back from a task that was started in such a call and has outlived it.
_level: ContextVar[Sequence[int]] = ContextVar("stackful: level of from_thread", default=(0,))


def _make_limits() -> defaultdict[int, Semaphore]:
    return defaultdict(partial(Semaphore, MAX_THREADS))


class _Here(threading.local):
    call: _Call | None = None  # the one that this thread works on


_here: Final = _Here()

# A worker that forks has no task in the child.
register_at_fork(after_in_child=partial(setattr, _here, "call", None))


class _Outcome:
    """What a function returned or raised, on its way to another thread."""

    __slots__ = ("error", "value")

    def __init__(self, fn: Callable[..., Any], /, *args: Any) -> None:
        self.value: Any = None
        self.error: BaseException | None = None
        try:
            self.value = fn(*args)
        except BaseException as error:
            self.error = error.with_traceback(user_traceback(error))

    def take(self) -> Any:
        """Return or raise it. It is then forgotten, as the other thread may still hold this."""
        try:
            return self.value if self.error is None else reraise(self.error)
        finally:
            self.value = self.error = None


class _Call:
    """One call of `to_thread`. The worker wakes the task with a request, or with the outcome."""

    def __init__(
        self, runner: Runner, fn: Any, args: tuple[Any, ...], abandon: bool, limiter: Semaphore
    ) -> None:
        self.engine, self.abandon_on_cancel = runner.engine, abandon
        self._limiter = limiter
        self._work = partial(_Outcome, copy_context().run, fn, *args)
        self._replies: SimpleQueue[_Outcome | None] = SimpleQueue()  # None: the task has left
        self._expect(runner, fn)

    # The task's side.

    def wait(self, runner: Runner) -> Any:
        """Do what the worker asks until it is done, and return its result."""
        try:
            while True:
                with self.engine.outside_work:
                    message = self._waiter.park_unchecked()
                if type(message) is _Outcome:
                    return message.take()
                reply = _Outcome(_serve, runner, *message)
                if isinstance(reply.error, GeneratorExit):  # the task itself is being closed
                    reply.take()
                self._expect(runner, self._waiter.subject)
                self._replies.put(reply)
        finally:
            self._waiter.subject = None
            self._replies.put(None)

    def _expect(self, runner: Runner, fn: object) -> None:
        self._waiter = Waiter(runner, "a thread that runs", fn)
        self._waiter.withdraw = None if self.abandon_on_cancel else refuse

    # The worker's side.

    def run(self) -> None:
        """Call the function."""
        _here.call = self
        self._outcome = self._work()
        _here.call = None
        del self._work

    def report(self) -> None:
        """Give up the permit, and wake the task."""
        self._limiter._release_from_thread(self.engine, partial(self._waiter.wake, self._outcome))

    def ask(self, fn: Callable[..., T], args: tuple[Any, ...]) -> T:
        """Have the task call `fn(*args)`, and block until it has."""
        if not self.engine.closed:
            self.engine.post(partial(self._waiter.wake, (fn, args)))
            if (reply := self._replies.get()) is not None:
                value: T = reply.take()
                return value
            self._replies.put(None)  # for the next request
        raise cancelled()


def _serve(runner: Runner, fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    runner.check()
    fiber, level = running(), [_level.get()[0] + 1]
    fiber.bar(_NO_YIELD, waits=False)
    token = _level.set(level)
    try:
        return call_user(fn, *args)
    finally:
        level[0] = 0
        _level.reset(token)
        fiber.unbar(_NO_YIELD)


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
        _workers.start(call)
    except BaseException:
        limiter._release_from_thread(runner.engine)
        raise
    value: T = call.wait(runner)
    return value


def from_thread(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
    """In a function that `to_thread` runs, have the waiting task call `fn(*args)`, which may wait.

    Returns or raises as `fn` does. If that task is cancelled, or has abandoned this thread,
    `fn` is not called and this raises `Cancelled`: let it pass.
    """
    check_body(fn)
    if _here.call is None:
        raise CoroutineError(
            "from_thread() works only on a thread that to_thread() started; in a task call the "
            "function directly, and from any other thread use Scheduler.submit()"
        )
    return _here.call.ask(fn, args)


def works_for(engine: Engine) -> bool:
    """Tell whether one of the engine's tasks is held up until the running code returns."""
    link: Fiber | None = running()
    while link is not None:
        if link.runner is not None and link.runner.engine is engine:
            return True
        link = link.resumer()
    call = _here.call
    return call is not None and call.engine is engine and not call.abandon_on_cancel


@uninterruptible
def _wait_for_turn(listen: Callable[[Callable[[], object]], None], shielded: bool) -> bool:
    if not may_suspend():
        return False
    runner = require_runner()
    waiter = Waiter(runner, "the turn of a thread=True body")
    waiter.shielded = shielded
    with runner.engine.outside_work:
        listen(partial(runner.engine.post, waiter.wake))
        waiter.park_unchecked()
    return True


task_waits.append(_wait_for_turn)
