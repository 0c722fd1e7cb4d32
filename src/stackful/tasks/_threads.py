"""Waiting for threads: `to_thread`, and the turns of a `thread=True` generator."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import Final, TypeVar, TypeVarTuple

from .._base import check_body, uninterruptible, user_traceback
from .._core import Fiber, running, task_waits
from ._kernel import Engine, Waiter, begin_wait, may_suspend, refuse, require_runner
from ._sync import Semaphore

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MAX_THREADS: Final = 40

_worker = threading.local()  # its `engine` has a task that cannot end before this thread does


def _make_slots() -> Semaphore:
    return Semaphore(MAX_THREADS)


@uninterruptible
def to_thread(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    abandon_on_cancel: bool = False,
    limiter: Semaphore | None = None,
) -> T:
    """Call `fn(*args)` on another thread, with a copy of the context, and wait for it.

    Once it has begun, a cancellation waits for it and the result is still returned. With
    `abandon_on_cancel` the wait ends at once, and the outcome is discarded. One loop runs at
    most 40 such calls at a time, besides those that take a permit from their own `limiter`.
    """
    check_body(fn)
    runner = begin_wait()
    runner.check_may_wait()
    engine, context = runner.engine, copy_context()
    slots = engine.shared(_make_slots) if limiter is None else limiter
    waiter = Waiter(runner, "a thread that runs", fn)
    waiter.withdraw = None if abandon_on_cancel else refuse

    def work() -> None:
        _worker.engine = None if abandon_on_cancel else engine
        try:
            deliver = partial(waiter.wake, context.run(fn, *args))
        except BaseException as error:
            deliver = partial(waiter.fail, error.with_traceback(user_traceback(error)))
        engine.post(slots.release)
        engine.post(deliver)

    with engine.outside_work:
        slots.acquire()
        try:
            # A daemon, so that one that was abandoned cannot hold up exit.
            threading.Thread(target=work, name="stackful: to_thread", daemon=True).start()
        except BaseException:
            slots.release()
            raise
        value: T = waiter.park_unchecked()
        return value


@uninterruptible
def works_for(engine: Engine) -> bool:
    """Tell whether one of the engine's tasks is held up until the running code returns."""
    link: Fiber | None = running()
    while link is not None:
        if link.runner is not None and link.runner.engine is engine:
            return True
        link = link.resumer()
    return getattr(_worker, "engine", None) is engine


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
