"""`await_`: wait for asyncio's awaitables and for concurrent futures."""

import asyncio
import concurrent.futures
import inspect
import types
from collections.abc import Awaitable, Generator
from contextlib import suppress
from functools import partial
from types import CoroutineType
from typing import Any, TypeVar

from ..._base import CoroutineError, reraise, uninterruptible
from ..._core import running
from .._clean_ups import clean_up_later
from .._kernel import (
    REAL_TIME,
    Cancelled,
    Proxy,
    Runner,
    TaskCancelled,
    Waiter,
    begin_wait,
    join_asyncio,
    require_runner,
)
from .._loops.leftovers import keep_async_generator
from .concurrent import wait_for_future
from .private import accept_future

T = TypeVar("T")


@uninterruptible
def await_(x: Awaitable[T] | concurrent.futures.Future[T], /) -> T:
    """Wait for an asyncio awaitable or a `concurrent.futures.Future`, and return its result.

    It runs as a part of this task, which asyncio sees as one `asyncio.Task`. Cancellation
    reaches it, and its clean-up is awaited. If someone else cancels it, this raises
    `TaskCancelled`.
    """
    if type(x) is not CoroutineType:
        if isinstance(x, concurrent.futures.Future):
            return wait_for_future(x)
        if not inspect.isawaitable(x):
            raise _not_awaitable(x)
        keep_async_generator(require_runner().engine, x)
    try:
        awaiting = Awaiting(_begin(type(x) is not CoroutineType and asyncio.isfuture(x)))
    except BaseException:
        if type(x) is CoroutineType:
            x.close()  # or it would warn that it was never awaited
        raise
    try:
        result: T = awaiting.run(x)
        return result
    finally:
        del x  # a future owns its error, whose traceback owns this frame


def _begin(under_way: bool) -> Runner:
    """Like `begin_wait`. What is already `under_way` must hear of a cancellation, so it goes on."""
    try:
        runner = begin_wait()
    except asyncio.CancelledError as error:  # asyncio raises it only where an awaitable suspends
        runner = require_runner()
        runner.interrupt = error.with_traceback(None)
    except Cancelled:
        if not under_way:
            raise
        runner = require_runner()
    # Any rarer refusal is thrown into the awaitable, where it first suspends.
    if runner.plain or (here := running()).runner is not runner or here.no_waits:
        runner.check_may_wait()
    return runner


class Awaiting(Waiter):
    """Does for one awaitable what an `asyncio.Task` does for its coroutine."""

    __slots__ = ("_counted_on", "_others", "_owed", "_proxy")

    subject: asyncio.Future[Any] | None  # None for a bare yield, as in `asyncio.sleep(0)`

    def __init__(self, runner: Runner, others: int | None = None) -> None:
        Waiter.__init__(self, runner, "the result of")
        self._proxy = proxy = join_asyncio(runner)
        self._counted_on: Proxy | None = None  # set once we have cancelled the awaitable
        self._owed = False  # we have, but with no future to carry the `CancelledError`
        # How many cancellations by asyncio had been raised before this began.
        self._others = proxy.cancels_raised() if others is None else others

    def __str__(self) -> str:
        return "a turn of asyncio's loop" if self.subject is None else super().__str__()

    def abort(self, error: BaseException) -> bool:
        """Cancel the awaitable, once, as asyncio would. The wait goes on through its clean-up."""
        if self._counted_on or self.claimed or isinstance(error, asyncio.CancelledError):
            return False
        if self.subject is None or self.subject.cancel():
            self._owed = self.subject is None
            self.count_cancel()
        return False

    def count_cancel(self) -> None:
        """Tell asyncio's own time-outs that the `CancelledError` on its way is not theirs."""
        self._counted_on = self._proxy
        self._counted_on.count_cancel(self._take_back)

    def _take_back(self) -> bool:
        """Undo `count_cancel`, and tell whether asyncio has not cancelled the task as well."""
        proxy, self._counted_on = self._counted_on, None
        assert proxy is not None
        proxy.take_back = None
        return proxy.uncancel() <= self._others

    def run(self, awaitable: Any) -> Any:
        """Return what it returns. Our cancellation comes out as `Cancelled`."""
        steps = awaitable if type(awaitable) is CoroutineType else _as_coroutine(awaitable)
        send, error = steps.send, None
        try:
            try:
                while True:
                    yielded = self.runner.step(send if error is None else steps.throw, error)
                    try:
                        error = self._wait(yielded)
                    except BaseException as refusal:
                        error = self._on_refusal(refusal, steps, yielded)
            finally:
                # The traceback of an error owns this frame, and these may own the error.
                awaitable = yielded = error = self.subject = None
                if ours := self._counted_on is not None:
                    self._take_back()
        except StopIteration as end:
            return end.value
        except (asyncio.CancelledError, BaseExceptionGroup) as raised:
            if self._proxy.cancelling() > (self._others if ours else 0):
                raise  # asyncio has cancelled this task, and will want it back
            if isinstance(raised, BaseExceptionGroup):
                found, rest = raised.split(asyncio.CancelledError)
                if found is None or not ours:
                    raise
                if rest is not None:
                    reraise(rest)
        except (KeyboardInterrupt, SystemExit) as stop:
            if self.runner.interrupt is stop:  # asyncio raises these out of its loop as well
                self.runner.interrupt = None
            raise
        self.runner.check()
        raise TaskCancelled("the awaitable was cancelled by something other than this task")

    def _on_refusal(self, refusal: BaseException, steps: Any, yielded: Any) -> BaseException:
        """Return what to throw into the awaitable, now that the task cannot wait for it."""
        if isinstance(refusal, GeneratorExit):  # the task is being closed at exit
            self.runner.step(CoroutineType.close, steps)
            reraise(refusal)
        if any(link.dropped for link in running().chain()):
            # A callback yielded from it, and the generator was then dropped.
            clean_up_later(self._proxy.get_loop(), partial(_finish_unwinding, steps, yielded))
            raise GeneratorExit from None
        return refusal

    def _wait(self, yielded: Any) -> BaseException | None:
        """Wait as the awaitable asks, and return what to throw into it, if anything."""
        if running().runner is not self.runner or self.runner.plain:
            # A generator may have yielded from a callback, and been resumed by another task.
            self.runner = require_runner()
            self._proxy = join_asyncio(self.runner)
        runner, proxy = self.runner, self._proxy
        engine = runner.engine
        if yielded is None:
            proxy.get_loop().call_soon(engine.run_now, self.wake)
        elif not accept_future(yielded) or yielded is proxy:
            return CoroutineError(
                f"cannot wait for {yielded!r}; await_() takes what an asyncio task could await"
            )
        elif yielded.get_loop() is not engine.loop:
            return CoroutineError(
                f"cannot wait for {yielded!r}, which belongs to another asyncio loop; "
                "make it inside the task that waits for it"
            )
        else:
            yielded.add_done_callback(self._on_done)
            proxy.set_awaited(yielded)
        self.subject, self.claimed = yielded, False
        try:
            if engine.clock is REAL_TIME:  # nothing needs the count: see `Engine.asyncio_loop`
                self.park_unchecked()
            else:
                with engine.outside_work:
                    self.park_unchecked()
        finally:
            if yielded is not None:
                proxy.set_awaited(None)
        if runner.interrupt is None and not self._owed:
            return None
        owed, self._owed = self._owed, False
        return proxy.take_cancel() or (asyncio.CancelledError() if owed else None)

    def _on_done(self, future: object) -> None:
        if future is self.subject:
            self.runner.engine.run_now(self.wake)


async def _as_coroutine(awaitable: Awaitable[T]) -> T:
    try:
        return await awaitable
    finally:
        del awaitable


@types.coroutine
def _finish_unwinding(steps: Any, yielded: Any) -> Generator[Any, None, None]:
    if yielded is not None:
        yield from asyncio.wait([yielded]).__await__()
    with suppress(GeneratorExit):
        yield from steps.__await__()


def _not_awaitable(x: object) -> TypeError:
    advice = "pass fn(), not fn"
    if hasattr(x, "__aiter__"):
        advice = "iterate over tasks.async_for(x)"
    if hasattr(x, "__aenter__"):
        advice = "write `with tasks.async_with(x):`" + f", or {advice}" * hasattr(x, "__aiter__")
    return TypeError(f"await_() takes an awaitable or a Future, not {x!r}; {advice}")
