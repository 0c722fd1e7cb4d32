"""Run functions as tasks and return their results: `gather` and `race`."""

import operator
from collections.abc import Callable

from .._base import T, call_user, check_body, uninterruptible
from ._kernel import Cancelled, Nursery, TaskCancelled, begin_wait, cancelled, inner_nursery
from ._sync.locks import Semaphore


@uninterruptible
def gather(*fns: Callable[[], T], limit: int | None = None) -> list[T]:
    """Run the functions as tasks, at most `limit` at a time, and return their results in order.

    One failure cancels the rest, and errors leave as a group.
    """
    if limit is not None and operator.index(limit) < 1:
        raise ValueError(f"limit must be 1 or more, or None for no limit, not {limit}")
    for fn in fns:
        check_body(fn)
    slots = None if limit is None else Semaphore(limit)

    def then_release(fn: Callable[[], T]) -> T:
        try:
            return _call_unless_exiting(block, fn)
        finally:
            if slots is not None:
                slots.release()

    tasks = []
    with inner_nursery(then_release) as block:
        runner = begin_wait()
        for fn in fns:
            if slots is None:
                begin_wait()  # lets those so far begin, so that short ones need few stacks
            else:
                slots.acquire()
                runner.check()  # the slot may be that of one which failed
            tasks.append(block.start_soon(fn))
    return [task._returned() for task in tasks]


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
        results.append(_call_unless_exiting(block, fn))
        block.cancel()

    try:
        with inner_nursery(then_cancel) as block:
            begin_wait()
            for fn in fns:
                block.start_soon(fn)
    except Cancelled:
        if not results:  # a race that was won before the cancellation keeps its value
            raise
    if not results:
        raise TaskCancelled("every task of the race was cancelled")
    return results[0]


@uninterruptible
def _call_unless_exiting(block: Nursery, fn: Callable[[], T]) -> T:
    """Call `fn`, unless `SystemExit`, control-C or the like has already reached the block."""
    if block._is_exiting:
        raise cancelled()
    return call_user(fn)
