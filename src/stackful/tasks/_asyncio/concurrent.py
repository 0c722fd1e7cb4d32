"""`concurrent.futures.Future`s: wait for one, or settle one from a task."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from ..._base import reraise, thread_ident, uninterruptible
from .._kernel import (
    Engine,
    Runner,
    TaskCancelled,
    Waiter,
    call_user,
    is_asyncio_cancel,
    require_runner,
    without_cancelled,
)

T = TypeVar("T")


class TaskFuture(Future[T]):
    """The future of `Scheduler.submit`. It is cancelled at once, and its task unwinds later."""

    def __init__(self) -> None:
        super().__init__()
        self.engine: Engine | None = None  # set as its task begins
        self.unwound: Future[None] = Future()


@uninterruptible
def fulfil(future: TaskFuture[Any], fn: Callable[..., Any], /, *args: Any) -> None:
    """Run a submitted call. The future stays pending meanwhile, so that it can be cancelled."""
    runner, value, error = require_runner(), None, None
    future.engine = runner.engine
    runner.at_end[partial(future.unwound.set_result, None)] = None
    try:
        if not future.cancelled() and not runner.is_cancelled():
            value = call_user(fn, *args)
        else:
            future.cancel()
    except BaseException as raised:
        if not (isinstance(raised, GeneratorExit) or is_asyncio_cancel(runner, raised)):
            error = without_cancelled(raised)
        if error is None:
            future.cancel()
    if not future.set_running_or_notify_cancel():
        if error is not None:
            reraise(error)
    elif error is None:
        future.set_result(value)
    else:
        future.set_exception(error)


def wait_for_future(future: Future[T]) -> T:
    """Be `await_` for such a future."""
    runner = require_runner()
    runner.check_may_wait()
    runner.engine.open_world = True
    _wait_until_done(runner, future, cancel=True)
    if not future.cancelled():
        try:
            return future.result()
        finally:
            del future  # the traceback of its error owns this frame
    # A scheduler on this thread, and not on this loop, stands still while we wait.
    if isinstance(future, TaskFuture) and (theirs := future.engine) is not None:  # noqa: SIM102
        if theirs.thread != thread_ident() or (theirs.loop and theirs.loop is runner.engine.loop):
            _wait_until_done(runner, future.unwound, cancel=False)
    runner.check()
    raise TaskCancelled(f"{future!r} was cancelled by something other than this task")


def _wait_until_done(runner: Runner, future: Future[Any], *, cancel: bool) -> None:
    engine, waiter = runner.engine, Waiter(runner, "the result of", future)

    def withdraw() -> bool:
        if cancel:
            future.cancel()
        return False

    waiter.withdraw = withdraw
    future.add_done_callback(lambda _: engine.post(waiter.wake))
    try:
        with engine.outside_work:
            waiter.park_unchecked()
    finally:
        waiter.subject = None  # the future's callback owns the waiter
