"""Tasks that asyncio's code starts and awaits, through `stackful.aio`."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from .._base import T, reraise
from ..tasks._asyncio.anyio import anyio_shield, is_cancel_of_anyios
from ..tasks._asyncio.private import current_task
from ..tasks._kernel import Group, Task, TaskCancelled
from ._caller import Caller
from ._engine import JobsEngine


class Job:
    """A task on the running asyncio loop."""

    __slots__ = ("_error", "_news", "engine", "is_done", "task")

    task: Task[Any]

    def __init__(self, engine: JobsEngine) -> None:
        """The engine closes at the loop's next turn, so `start` must follow with no `await`."""
        self.engine = engine
        self.is_done = False
        self._news: asyncio.Future[None] | None = None
        self._error: BaseException | None = None

    async def run(self, fn: Callable[..., T], args: tuple[Any, ...]) -> T:
        """Run `fn(*args)` as the task, even for a cancelled caller, and return its value."""
        caller = Caller(current_task(self.engine.loop))
        try:
            self.start(fn, args)
            if not self.is_done:
                await self.news()
        except GeneratorExit:  # the caller is being destroyed, and cannot wait
            self.task.cancel()
            raise
        except BaseException as error:
            if not self._has_begun():
                raise
            stop = await self.stop(caller, error) or error
            if self.task.cancelled or not caller.put_off(stop):
                reraise(stop)
        self.raise_error()
        if self.task.cancelled:
            raise TaskCancelled("the task of aio.call() cancelled itself")
        return cast(T, self.task._value)

    def start(self, fn: Callable[..., Any], args: tuple[Any, ...], name: object = None) -> None:
        """Make the task, and if the loop can spare the time, run it up to its first wait."""
        group = Group(self.engine, self._on_done)
        group.owner = caller = current_task(self.engine.loop)
        self.engine.run_for(caller, partial(self._spawn, group, fn, args, name))

    def _spawn(self, group: Group, fn: Any, args: tuple[Any, ...], name: object) -> None:
        self.task = group.spawn(fn, args, name)

    def _has_begun(self) -> bool:
        return hasattr(self, "task")

    def news(self) -> asyncio.Future[None]:
        """Return a future for the next `tell` or the end of the task, which must not be done."""
        self._news = self.engine.loop.create_future()
        return self._news

    def tell(self) -> None:
        """Wake whoever waits for `news`."""
        news, self._news = self._news, None
        if news is not None and not news.done():
            news.set_result(None)

    def _on_done(self, task: Task[Any], error: BaseException | None, was_cancelled: bool) -> None:
        self._error, self.is_done = error, True
        try:
            self.tell()
            self.engine.job_ended()
        except RuntimeError:  # exit is closing it, and the loop has gone
            pass

    async def stop(self, caller: Caller, cause: BaseException | None) -> BaseException | None:
        """Cancel the task if it still runs, and wait for it to unwind.

        Return what the caller has yet to heed: `cause`, or a further cancellation, which is passed
        on to the task. If the task has failed, put that off, and raise the task's error.
        """
        if self._has_begun() and not self.is_done:
            self.task.cancel()
            with anyio_shield():
                while not self.is_done:
                    self.engine.ask_again()
                    try:
                        await self.news()
                    except asyncio.CancelledError as error:
                        if cause is None or is_cancel_of_anyios(cause):  # anyio repeats its own
                            cause = error
                        self.task._cancel_in()  # afresh
        try:
            if self._error is not None and cause is not None:
                caller.put_off(cause)
            self.raise_error()
            return cause
        finally:
            cause = None

    def raise_error(self) -> None:
        """Raise the error that the task has ended with, unless that has been raised already."""
        if self._error is not None:
            try:
                reraise(self._error)
            finally:
                self._error = None
