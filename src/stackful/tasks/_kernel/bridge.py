"""To asyncio, a task is one `asyncio.Task`: its proxy, which is current during its turns."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakSet

from ..._base import NOTHING, uninterruptible
from .._asyncio.private import register_task, swap_current

if TYPE_CHECKING:
    from .runner import Runner

awaited_on: WeakSet[asyncio.AbstractEventLoop] = WeakSet()  # all their engines are bridged


@uninterruptible
class Proxy(asyncio.Task[Any]):
    """What `asyncio.current_task()` returns in a task. It has no coroutine for asyncio to step."""

    __slots__ = ("_awaited", "_cancels", "_listed", "_own_context", "_runner", "take_back")

    def __init__(self, runner: Runner) -> None:
        asyncio.Future.__init__(self, loop=runner.engine.loop)  # Task's own would schedule a step
        self.set_name(runner.task.name)
        self._runner: Runner | None = runner  # None once the task has ended
        self._own_context = runner.task._context
        self._cancels = 0
        self._listed = False
        self._awaited: asyncio.Future[Any] | None = None
        # Set while one of our scopes has cancelled an awaitable: see `takes_back`.
        self.take_back: Callable[[], bool] | None = None
        runner.proxy = self
        runner.at_end[self._end] = None

    def __repr__(self) -> str:
        return f"<asyncio's Task for {self.get_name()}, {'done' if self.done() else 'pending'}>"

    # anyio reads these two of asyncio's fields, so as not to cancel a task that is about to run.

    @property
    def _fut_waiter(self) -> asyncio.Future[Any] | None:
        waiter = self._runner.waiter if self._runner else None
        if self._awaited is None and waiter is not None and waiter.claimed:
            woken = self.get_loop().create_future()
            woken.set_result(None)
            return woken
        return self._awaited

    @property
    def _must_cancel(self) -> bool:
        runner = self._runner
        return runner is not None and isinstance(runner.interrupt, asyncio.CancelledError)

    def cancel(self, msg: object = None) -> bool:
        """Cancel the future that it awaits, or else raise `CancelledError` at its wait."""
        if (runner := self._runner) is None:
            return False
        self._cancels += 1
        if runner.waiter is not None and isinstance(runner.waiter.error, asyncio.CancelledError):
            return True  # as in asyncio, one error stands for all that come before it is raised
        if self._awaited is None or not self._awaited.cancel(msg):
            error = asyncio.CancelledError() if msg is None else asyncio.CancelledError(msg)
            runner.interrupt = runner.interrupt or error
            runner.interrupt_wait(runner.waiter)
        return True

    def cancelling(self) -> int:
        return self._cancels

    def uncancel(self) -> int:
        if self._cancels:
            self._cancels -= 1
            if not self._cancels:
                self.take_cancel()
        return self._cancels

    def get_context(self) -> Context:
        return self._own_context

    def get_coro(self) -> Coroutine[Any, Any, None]:
        """Return a suspended coroutine of the task's name, for tools that describe a task."""
        coroutine = asyncio.sleep(0)
        coroutine.send(None)
        cast(Any, coroutine).__qualname__ = self.get_name()
        return coroutine

    def count_cancel(self, take_back: Callable[[], bool]) -> None:
        """Count a cancellation that the caller delivers itself, and undoes in `take_back`."""
        self._cancels += 1
        self.take_back = take_back

    def cancels_raised(self) -> int:
        """Return how many of the cancellations that `cancelling` counts have been raised."""
        return self._cancels and self._cancels - self._must_cancel

    def take_cancel(self) -> BaseException | None:
        """Remove and return the `CancelledError` that it has yet to raise, if there is one."""
        if self._runner is None or not self._must_cancel:
            return None
        error, self._runner.interrupt = self._runner.interrupt, None
        return error

    def set_awaited(self, future: asyncio.Future[Any] | None) -> None:
        """Say which future `cancel` should be passed on to, and pass on one that is due."""
        self._awaited = future
        if future is not None and self._runner is not None and self._must_cancel:
            assert self._runner.interrupt is not None
            if future.cancel(*self._runner.interrupt.args):
                self.take_cancel()

    def _end(self) -> None:
        assert self._runner is not None
        self.take_cancel()
        task, self._runner.proxy = self._runner.task, None
        self._runner = None
        with suppress(RuntimeError):  # the loop has closed, and can call nobody back
            if task._value is not NOTHING:
                asyncio.Future.set_result(self, task._value)
            elif task._error is None or isinstance(task._error, StopIteration):
                asyncio.Future.cancel(self)
            else:
                asyncio.Future.set_exception(self, task._error)
                self.exception()  # its nursery raises it, so asyncio need not log it


def show_to_asyncio(runner: Runner) -> Proxy:
    """Make the task current, until its engine's turn ends or another task is shown."""
    engine, proxy = runner.engine, runner.proxy or Proxy(runner)
    displaced = swap_current(engine.loop, proxy)
    engine.displaced = engine.displaced or displaced
    return proxy


def join_asyncio(runner: Runner) -> Proxy:
    """Ready the running task to await, and from now on show asyncio every task of its loop."""
    proxy, engine = runner.proxy, runner.engine
    if proxy is None or not proxy._listed:
        if (loop := engine.asyncio_loop("await_()")) not in awaited_on:
            awaited_on.add(loop)
            for each in engine, *engine.neighbours():
                each.bridged, each.slice_end = True, 0.0
        proxy = proxy or (Proxy(runner) if runner.plain else show_to_asyncio(runner))
        # Only now, since whoever cancels `all_tasks()` should not reach one that never awaited.
        register_task(proxy)
        proxy._listed = True
    return proxy


def is_asyncio_cancel(runner: Runner, error: BaseException) -> bool:
    """Tell whether `error` is how asyncio cancels this task."""
    proxy = runner.proxy
    return isinstance(error, asyncio.CancelledError) and bool(proxy and proxy._cancels)


def takes_back(runner: Runner | None, error: BaseException) -> bool:
    """For a cancelled scope inside an awaited coroutine: claim `error`, if the scope caused it."""
    take_back = runner.proxy.take_back if runner and runner.proxy else None
    return take_back is not None and isinstance(error, asyncio.CancelledError) and take_back()
