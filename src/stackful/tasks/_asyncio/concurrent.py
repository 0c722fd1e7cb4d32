"""`concurrent.futures.Future`s: wait for one, or settle one from a task."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, NoReturn, cast

from ..._base import T, call_user, reraise, thread_ident, uninterruptible
from .._kernel import (
    CancelScope,
    Engine,
    TaskCancelled,
    Waiter,
    begin_wait,
    require_runner,
    without_cancelled,
)


class TaskFuture(Future[T]):
    """The future of `Scheduler.submit`. It is cancelled at once, and its task unwinds later."""

    def __init__(self) -> None:
        super().__init__()
        self.engine: Engine | None = None  # set as its task begins
        self.unwound: Future[None] = Future()

    def result(self, timeout: float | None = None) -> T:
        try:
            return _result_of(self, timeout)
        finally:
            del self  # the traceback of its error owns this frame


@uninterruptible
def fulfil(future: TaskFuture[Any], fn: Callable[..., Any], /, *args: Any) -> None:
    """Run a submitted call. The future stays pending meanwhile, so that it can be cancelled."""
    runner = require_runner()
    value = error = None
    future.engine = runner.engine
    runner.at_end[partial(future.unwound.set_result, None)] = None
    try:
        if not future.cancelled() and not runner.cancellation():
            value = call_user(fn, args)
        else:
            future.cancel()
    except BaseException as raised:
        if not (isinstance(raised, GeneratorExit) or runner.is_foreign_cancel(raised)):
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
    """Wait for a concurrent future and return its result, as `await_` does."""
    runner = require_runner()
    runner.check_may_wait()
    runner.engine.uses_asyncio = True
    try:
        if future.done():
            begin_wait()
        else:
            _wait_until_done(future)
    except BaseException:
        if future.cancel():  # one that is running goes on, and keeps its result
            _wait_until_unwound(future)
        raise
    if not future.cancelled():
        try:
            return _result_of(future)
        finally:
            del future  # the traceback of its error owns this frame
    _wait_until_unwound(future)
    raise_cancelled(repr(future))


def _result_of(future: Future[T], timeout: float | None = None) -> T:
    """Do as `Future.result` does, which on some Pythons overlooks an error that is false."""
    try:
        if future.exception(timeout) is not None:
            reraise(cast(BaseException, future.exception()))
        return Future.result(future)
    finally:
        del future  # the traceback of its error owns this frame


def raise_cancelled(awaited: str) -> NoReturn:
    """Raise the running task's own cancellation if it has one, and otherwise `TaskCancelled`."""
    require_runner().check()
    raise TaskCancelled(f"{awaited} was cancelled by something other than this task")


def _wait_until_unwound(future: Future[Any]) -> None:
    """Wait for the clean-up of a submitted task, unless a further cancellation comes."""
    if not isinstance(future, TaskFuture) or (theirs := future.engine) is None:
        return
    runner = require_runner()
    # A scheduler on this thread, and not on this loop, would stand still while we wait.
    shares_loop = theirs.loop is not None and theirs.loop is runner.engine.loop
    if (shares_loop or theirs.thread != thread_ident()) and runner.may_wait():
        with CancelScope() as scope:
            scope._hide_earlier()
            _wait_until_done(future.unwound)


def _wait_until_done(future: Future[Any]) -> None:
    waiter = Waiter(require_runner(), "the result of", future)
    engine = waiter.runner.engine
    waiter.withdraw = lambda: not future.done()
    future.add_done_callback(lambda _: engine.post(waiter.wake))
    try:
        with engine.outside_work:
            waiter.park_unchecked()
    finally:
        waiter.subject = None  # the future's callback owns the waiter
