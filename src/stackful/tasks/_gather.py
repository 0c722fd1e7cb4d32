"""Run functions as tasks and return their results: `run`, `gather` and `race`."""

from __future__ import annotations

import asyncio
import operator
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from .._base import CoroutineError, check_body, uninterruptible
from .._core import running
from ._kernel.clock import Clock
from ._kernel.current import begin_wait, can_wait, refuse_running_loop
from ._kernel.errors import Cancelled, TaskCancelled
from ._kernel.interrupts import call_user
from ._kernel.nursery import Nursery
from ._kernel.task import Task
from ._loops.own import OwnLoop
from ._sync import Semaphore

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


@uninterruptible
def run(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    clock: Clock | None = None,
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
) -> T:
    """Run `fn(*args)` as the main task of a new loop, and return its value.

    :param clock: A `stackful.testing.VirtualClock`, in place of real time.
    :param loop_factory: Makes the asyncio loop, as `uvloop.new_event_loop` does.
    """
    check_body(fn)
    if clock is not None and not isinstance(clock, Clock):
        raise TypeError(f"clock must be a stackful.testing.VirtualClock(), not {clock!r}")
    if can_wait():
        raise CoroutineError(
            "run() cannot be called inside a task, a nursery or a cancel scope; "
            "call the function directly"
        )
    refuse_running_loop()
    block = Nursery(_unwrap=True)
    loop = OwnLoop(running().root(), clock, loop_factory)
    block.cancel_scope._hold(loop)
    with block:
        main = block.start_soon(fn, *args)
        loop.main_task = main
    return _value(main)


@uninterruptible
def gather(*fns: Callable[[], T], limit: int | None = None) -> list[T]:
    """Run the functions as tasks, at most `limit` at a time, and return their results in order.

    One failure cancels the rest, and errors leave as a group.
    """
    if limit is not None and operator.index(limit) < 1:
        raise ValueError(f"limit must be 1 or more, or None for no limit, not {limit}")
    for fn in fns:
        check_body(fn)
    slots = Semaphore(len(fns) if limit is None else limit)

    def then_release(fn: Callable[[], T]) -> T:
        try:
            return call_user(fn)
        except Exception:
            block.cancel()  # first, or the free slot would start one more
            raise
        finally:
            slots.release()

    tasks = []
    with Nursery() as block:
        begin_wait()
        for fn in fns:
            slots.acquire()
            tasks.append(block._start_wrapped(fn, then_release))
    return [_value(task) for task in tasks]


@uninterruptible
def race(*fns: Callable[[], T]) -> T:
    """Run the functions as tasks, and return the result of the first to finish.

    The rest are cancelled and awaited. Errors leave as a group.
    """
    if not fns:
        raise ValueError("race() needs at least one function")
    for fn in fns:
        check_body(fn)
    results: list[T] = []

    def then_cancel(fn: Callable[[], T]) -> None:
        results.append(call_user(fn))
        block.cancel()

    try:
        with Nursery() as block:
            begin_wait()
            for fn in fns:
                block._start_wrapped(fn, then_cancel)
    except Cancelled:
        if not results:  # else it was won first, and a finished operation keeps its value
            raise
    if not results:
        raise TaskCancelled("every task of the race was cancelled")
    return results[0]


@uninterruptible
def _value(task: Task[T]) -> T:
    """Return the value of a task that did not fail, with no check for cancellation."""
    if task.cancelled:
        raise TaskCancelled(f"{task!r} has no result")
    value: T = task._value
    return value
