"""`await_`: wait for asyncio's awaitables and for concurrent futures."""

from __future__ import annotations

import asyncio
import concurrent.futures
import inspect
from collections.abc import Awaitable
from contextvars import copy_context
from typing import Any, TypeVar

from .._base import NOTHING, CoroutineError, uninterruptible
from ._kernel import Runner, TaskCancelled, Waiter, begin_wait, require_runner

T = TypeVar("T")


@uninterruptible
def await_(x: Awaitable[T] | concurrent.futures.Future[T], /) -> T:
    """Wait for an asyncio awaitable or a `concurrent.futures.Future`, and return its result.

    Cancellation reaches it, and its clean-up is awaited. A coroutine sees this task's context
    variables, and what it sets is set here. If someone else cancels it, this raises
    `TaskCancelled`.
    """
    if isinstance(x, concurrent.futures.Future) or asyncio.isfuture(x):
        runner = require_runner()
        runner.check_may_wait()
        if not isinstance(x, concurrent.futures.Future) and (
            x.get_loop() is not runner.engine.asyncio_loop("await_()")
        ):
            raise CoroutineError(
                f"cannot wait for {x!r}, which belongs to another asyncio loop; "
                "make it inside the task that waits for it"
            )
        result: T = _wait(runner, x)
        return result
    if not inspect.isawaitable(x):
        raise TypeError(f"await_() takes an awaitable or a Future, not {x!r}; pass fn(), not fn")
    try:
        runner = begin_wait()
        runner.check_may_wait()
        loop = runner.engine.asyncio_loop("await_()")
    except BaseException:
        if inspect.iscoroutine(x):
            x.close()  # or it would warn that it was never awaited
        raise
    context = copy_context()
    try:
        coroutine = x if inspect.iscoroutine(x) else _as_coroutine(x)
        result = _wait(runner, loop.create_task(coroutine, context=context))
        return result
    finally:
        for variable, value in context.items():
            if variable.get(NOTHING) is not value:
                variable.set(value)


@uninterruptible
async def _as_coroutine(awaitable: Awaitable[T]) -> T:
    return await awaitable


@uninterruptible
def _wait(runner: Runner, future: Any) -> Any:
    engine, waiter = runner.engine, Waiter(runner, "the result of", future)

    def withdraw() -> bool:
        future.cancel()
        return False

    waiter.withdraw = withdraw
    engine.open_world = True
    if isinstance(future, concurrent.futures.Future):
        future.add_done_callback(lambda _: engine.post(waiter.wake))
    else:
        future.add_done_callback(lambda _: waiter.wake())
    with engine.outside_work:
        waiter.park_unchecked()
    if future.cancelled():
        runner.check()
        raise TaskCancelled(f"{future!r} was cancelled by something other than this task")
    try:
        return future.result()
    except (KeyboardInterrupt, SystemExit) as stop:
        if runner.interrupt is stop:  # asyncio raises these out of its loop as well
            runner.interrupt = None
        raise
    finally:
        future = waiter.subject = None  # the traceback of its error owns this frame
