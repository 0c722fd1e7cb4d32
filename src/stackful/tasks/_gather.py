"""Run functions as tasks and return their results: `gather` and `race`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TypeVar

from .._base import check_body, uninterruptible
from ._kernel import Cancelled, Nursery, Rules, TaskCancelled, begin_wait, call_user, value_of
from ._sync.locks import Semaphore

T = TypeVar("T")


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
    with Nursery(Rules(wrapper=then_release)) as block:
        begin_wait()
        for fn in fns:
            slots.acquire()
            tasks.append(block.start_soon(fn))
    return [value_of(task) for task in tasks]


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
        with Nursery(Rules(wrapper=then_cancel)) as block:
            begin_wait()
            for fn in fns:
                block.start_soon(fn)
    except Cancelled:
        if not results:  # else it was won first, and a finished operation keeps its value
            raise
    if not results:
        raise TaskCancelled("every task of the race was cancelled")
    return results[0]
