"""A loop's task factory, through which tools such as Sentry give each task a scope of its own.

A factory wraps a coroutine, and our tasks have none. So each gets a companion: a coroutine that
the factory wraps in its place, and that ends as the task does. The task begins once the
companion has, with the context variables that the wrapper has set.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from types import CoroutineType
from typing import Any, cast

from ..._base import call_user, reraise, uninterruptible
from .._kernel import Cancelled, Engine, Queue, is_failure, require_runner
from .private import unregister_task


@uninterruptible
class Companion:
    """The companion of one task. It is made at the spawn, and the task calls it to run its body."""

    def __init__(self, engine: Engine, name: str) -> None:
        loop = engine.asyncio_loop("a task factory")
        self._context: Context | None = None
        self._waiters = Queue()
        self._ended: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()
        self._steps = cast("CoroutineType[Any, Any, Any]", self._accompany())
        self._steps.__name__ = self._steps.__qualname__ = name
        try:
            self._task = call_user(loop.create_task, (self._steps,))
        except BaseException:
            self._steps.close()
            raise
        self._task.add_done_callback(self._on_done)
        unregister_task(self._task)  # or a task that awaits all others would wait for itself

    def __call__(self, fn: Callable[..., Any], /, *args: Any) -> Any:
        try:
            for variable, value in self._wait_for_context().items():
                variable.set(value)
            result = call_user(fn, args)
        except BaseException as error:
            self._end((None, error) if is_failure(error) else None)
            raise
        self._end((result, None))
        return result

    def _wait_for_context(self) -> Context:
        runner = require_runner()
        if self._context is not None:  # older tasks that did wait for theirs must begin first
            runner.pause(True)
        with suppress(Cancelled), runner.engine.outside_work:
            while self._context is None and not runner.cancellation():
                runner.reusable_waiter.park(self._waiters, "the loop's task factory")
        # A cancelled task still runs up to its first wait, and its loop may never turn again.
        return self._context or Context()

    def _end(self, outcome: tuple[Any, BaseException | None] | None) -> None:
        with suppress(RuntimeError, asyncio.InvalidStateError):  # the loop or the companion is gone
            if outcome is None:
                self._ended.cancel()
            else:
                self._ended.set_result(outcome)

    async def _accompany(self) -> Any:
        self._begin(copy_context())
        result, error = await self._ended
        return result if error is None else reraise(error)

    def _begin(self, context: Context) -> None:
        self._context = context
        self._waiters.wake_all()

    def _on_done(self, companion: asyncio.Future[Any]) -> None:
        self._steps.close()
        if self._context is None:  # it was cancelled before it could begin
            self._begin(Context())
        if not companion.cancelled():
            companion.exception()  # the task's owner raises it, so asyncio need not log it
