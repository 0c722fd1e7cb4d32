"""To asyncio, a task is one `asyncio.Task`: its proxy, which is current during its turns."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import Context
from types import NoneType
from typing import Any

from ..._base import NOTHING, uninterruptible
from .._kernel import Runner
from .anyio import anyio_shield, uses_anyio
from .call_graph import Calls, note_awaited, note_not_awaited
from .private import AsCurrent, current_task, register_task, running_loop


@uninterruptible
class Proxy(asyncio.Task[Any]):
    """What `asyncio.current_task()` returns in a task. It has no coroutine for asyncio to step."""

    __slots__ = (
        "_awaited", "_cancels", "_listed", "_own_context", "_runner", "_task", "ask_for_turn",
        "is_cancel_overdue", "take_back",
    )  # fmt: skip

    def __init__(self, runner: Runner) -> None:
        asyncio.Future.__init__(self, loop=runner.engine.loop)  # Task's own would schedule a step
        self._runner: Runner | None = runner  # None once the task has ended
        self._task = runner.task
        self._own_context = runner.task._context
        self._cancels = 0
        self._listed = False  # in `asyncio.all_tasks()`
        self._awaited: asyncio.Future[Any] | None = None
        self.ask_for_turn: Callable[[], object] | None = None  # is kept for `Awaiting`
        # An awaitable has begun since the latest `cancel`, so the next one need not be let begin.
        self.is_cancel_overdue = False
        # Set while one of our scopes has cancelled an awaitable: see `takes_back`.
        self.take_back: Callable[[int], bool] | None = None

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
            runner.raise_later(error)
            self.is_cancel_overdue = False
            runner.interrupt_wait(runner.waiter)
            if uses_anyio():
                self.get_loop().call_soon(self._shield_from_anyio)
        return True

    def _shield_from_anyio(self) -> None:
        """If the task is in a wait that a cancellation cannot end, hold anyio off until it ends."""
        waiter = self._runner.waiter if self._runner else None
        if waiter is None or waiter.claimed or self._awaited is not None:
            return
        stays = waiter.for_children or self._must_cancel
        if stays and not any(isinstance(hook, _Shield) for hook in waiter.on_claim):
            waiter.on_claim += (_Shield(self),)

    def cancelling(self) -> int:
        return self._cancels

    def uncancel(self) -> int:
        if self._cancels == 1:
            self.take_cancel()  # no request is left, so one that has yet to be raised goes too
        self._cancels = max(self._cancels - 1, 0)
        return self._cancels

    def get_name(self) -> str:
        return super().get_name() or self._task.name

    def get_context(self) -> Context:
        return self._own_context

    def get_coro(self) -> Any:
        """Return what passes for a suspended coroutine, and leads through the task's frames."""
        return Calls(self.get_name(), self._runner)

    @property
    def _asyncio_awaited_by(self) -> frozenset[Any]:
        """For the call graph: whoever awaits it, and whoever waits for its nursery."""
        owner: Any = self._runner.group.owner if self._runner else None
        if isinstance(owner, Runner):
            owner.proxy = owner.proxy or Proxy(owner)  # plain code may have none yet
            owner = owner.proxy
        awaiting = getattr(super(), "_asyncio_awaited_by", None) or ()
        return frozenset(filter(None, [*awaiting, owner]))

    def is_own_cancel(self, error: BaseException) -> bool:
        """Tell whether `error` is how asyncio cancels this task."""
        return isinstance(error, asyncio.CancelledError) and self._cancels > 0

    def takes_back(self, error: BaseException | None, since: int) -> bool:
        """Uncount an ending scope, cancelled in epoch `since`. Tell if it caused `error`."""
        take_back = self.take_back
        return bool(take_back and take_back(since) and isinstance(error, asyncio.CancelledError))

    def count_cancel(self, take_back: Callable[[int], bool]) -> None:
        """Count a cancellation that the caller delivers itself, and undoes in `take_back`."""
        self._cancels += 1
        self.take_back = take_back

    def cancels_raised(self) -> int:
        """Return how many of the cancellations that `cancelling` counts have been raised."""
        return max(self._cancels - self._must_cancel, 0)

    def take_cancel(self) -> BaseException | None:
        """Remove and return the `CancelledError` that it has yet to raise, if there is one."""
        if self._runner is None or not self._must_cancel:
            return None
        error, self._runner.interrupt = self._runner.interrupt, None
        return error

    def set_awaited(self, future: asyncio.Future[Any] | None) -> None:
        """Say which future `cancel` should be passed on to, and pass on one that is due."""
        if self._awaited is not None:
            note_not_awaited(self._awaited, self)
        self._awaited = future
        if future is not None:
            note_awaited(future, self)
            due = self._runner.interrupt if self._runner else None
            if isinstance(due, asyncio.CancelledError) and future.cancel(*due.args):
                self.take_cancel()

    def end(self) -> None:
        """Take on the outcome of the task, which is ending."""
        runner, task = self._runner, self._task
        assert runner is not None
        if runner.interrupt is not None:
            self.take_cancel()
        self._runner = runner.proxy = self.ask_for_turn = None
        try:
            if task._value is not NOTHING:
                asyncio.Future.set_result(self, task._value)
            elif task._error is None or isinstance(task._error, StopIteration):
                asyncio.Future.cancel(self)
            else:
                asyncio.Future.set_exception(self, task._error)
                self.exception()  # its nursery raises it, so asyncio need not log it
        except RuntimeError:  # the loop has closed, and can call nobody back
            pass


class _Shield:
    """anyio's shield around a task, for one wait. The waiter calls it as that wait ends."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy, self._block = proxy, ExitStack()
        with AsCurrent(proxy.get_loop(), proxy):  # anyio shields whichever task is current
            self._block.enter_context(anyio_shield())

    def __call__(self) -> None:
        with AsCurrent(self._proxy.get_loop(), self._proxy):
            self._block.close()


def join_asyncio(runner: Runner) -> Proxy:
    """Ready the running task to await, and return its proxy."""
    proxy: Proxy | None = runner.proxy  # type: ignore[assignment]
    if proxy is None or not proxy._listed:
        runner.engine.asyncio_loop("await_()")
        if proxy is None:  # plain code has none until now
            proxy = runner.proxy = Proxy(runner)
        # Only now, since whoever cancels `all_tasks()` should not reach one that never awaited.
        register_task(proxy)
        proxy._listed = True
    return proxy


def in_foreign_task() -> bool:
    """Tell whether the running code is a step of a task that asyncio itself runs."""
    loop = running_loop()
    return loop is not None and not isinstance(current_task(loop), (Proxy, NoneType))
