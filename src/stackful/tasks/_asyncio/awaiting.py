"""`await_`: wait for asyncio's awaitables and for concurrent futures."""

import asyncio
import concurrent.futures
import inspect
from collections.abc import Awaitable, Generator
from contextlib import suppress
from functools import partial
from types import CoroutineType, coroutine
from typing import Any, NamedTuple

from ..._base import CoroutineError, T, reraise, uninterruptible
from ..._core import running
from .._kernel import REAL_TIME, Cancelled, Runner, Waiter, begin_wait, require_runner
from .concurrent import raise_cancelled, wait_for_future
from .leftovers import clean_up_later, keep_async_generator
from .private import accept_future
from .proxy import Proxy, join_asyncio


@uninterruptible
def await_(x: Awaitable[T] | concurrent.futures.Future[T], /) -> T:
    """Wait for an asyncio awaitable or a `concurrent.futures.Future`, and return its result.

    It runs as a part of this task, which asyncio sees as one `asyncio.Task`. Cancellation
    reaches it, and its clean-up is awaited. If someone else cancels it, this raises
    `TaskCancelled`.
    """
    if type(x) is CoroutineType:
        try:
            awaiting = Awaiting(_begin_coroutine())
        except BaseException:
            x.close()  # or it would warn that it was never awaited
            raise
    elif isinstance(x, concurrent.futures.Future):
        return wait_for_future(x)
    elif asyncio.isfuture(x):
        awaiting = Awaiting(_begin_future(x.done()))
    elif inspect.isawaitable(x):
        keep_async_generator(require_runner().engine, x)
        awaiting = Awaiting(_begin_coroutine())
    else:
        raise _not_awaitable(x)
    try:
        result: T = awaiting.run(x)
        return result
    finally:
        del x  # a future owns its error, whose traceback owns this frame


def _begin_coroutine() -> Runner:
    """Like `begin_wait`, but let one awaitable begin after a cancellation by asyncio.

    asyncio raises that only where an awaitable suspends, and its code may rely on getting so far.
    """
    try:
        runner = begin_wait()
    except asyncio.CancelledError as stop:
        runner = require_runner()
        proxy = join_asyncio(runner)
        if proxy.is_cancel_overdue:
            raise
        proxy.is_cancel_overdue = True
        runner.raise_later(stop)
    # Any rarer refusal is thrown into the awaitable, where it first suspends.
    here = running()
    if not here.scheduled or here.no_waits:
        runner.check_may_wait()
    return runner


def _begin_future(is_done: bool) -> Runner:
    """Like `begin_wait`, but a future that is under way has to be cancelled, and waited for."""
    try:
        runner = begin_wait()
    except (asyncio.CancelledError, Cancelled) as stop:
        if is_done:
            raise
        runner = require_runner()
        runner.raise_later(stop)
    runner.check_may_wait()
    return runner


class _Counted(NamedTuple):
    """A cancellation of ours that has been added to a proxy's `cancelling()`."""

    epoch: int
    heard_before: int  # what `Awaiting._heard` goes back to if it is taken back


class Awaiting(Waiter):
    """Does for one awaitable what an `asyncio.Task` does for its coroutine."""

    __slots__ = (
        "_counted", "_counted_on", "_heard", "_in_flight", "_interrupted", "_others", "_proxy",
        "steps",
    )  # fmt: skip

    runner: Runner
    steps: Any  # the coroutine, for asyncio's call graph
    subject: asyncio.Future[Any] | None  # None for a bare yield, as in `asyncio.sleep(0)`

    def __init__(self, runner: Runner, others: int | None = None) -> None:
        Waiter.__init__(self, runner, "the result of")
        self._proxy = proxy = join_asyncio(runner)
        self._heard = 0  # the latest epoch whose cancellations have been passed to the awaitable
        self._interrupted = False  # control-C or the like has been passed to the awaitable
        self._in_flight = False  # the awaitable has been cancelled during the present wait
        self._counted: list[_Counted] = []
        self._counted_on: Proxy | None = None  # the proxy that counts them, while there are any
        # How many cancellations by asyncio had been raised before this began.
        self._others = proxy.cancels_raised() if others is None else others

    def __str__(self) -> str:
        return "a turn of asyncio's loop" if self.subject is None else super().__str__()

    def cancel(self, epoch: int) -> None:
        """Cancel the awaitable, once for each cancellation. The wait goes on through a clean-up."""
        if epoch > self._heard:
            self._pass_on()

    def abort(self, error: BaseException) -> bool:
        """Cancel the awaitable for control-C, which is raised once the awaitable has ended."""
        if not (self._interrupted or isinstance(error, asyncio.CancelledError)):
            self._interrupted = self._pass_on()
        return False

    def _pass_on(self) -> bool:
        """Cancel what the awaitable is waiting for. Return False if it is too late for that."""
        if self.claimed or not (self.subject is None or self.subject.cancel()):
            return False
        self._in_flight = True
        self.count_cancel(self.runner.hear_cancellations())
        return True

    def count_cancel(self, epoch: int) -> None:
        """Tell asyncio's own time-outs that the `CancelledError` on its way is not theirs.

        It stands for our cancellations up to `epoch`.
        """
        if self._counted_on is None:
            self._counted_on = self._proxy
        self._counted_on.count_cancel(self._take_back)
        self._counted.append(_Counted(epoch, self._heard))
        self._heard = epoch

    def _take_back(self, since: int = 0) -> bool:
        """Undo each `count_cancel` from epoch `since` on.

        Return True if there were any, and asyncio has not cancelled the task as well.
        """
        proxy, counted, any_taken = self._counted_on, self._counted, False
        assert proxy is not None
        while counted and counted[-1].epoch >= since:
            self._heard = counted.pop().heard_before
            proxy.uncancel()
            any_taken = True
        if not counted:
            self._counted_on = proxy.take_back = None
        return any_taken and proxy.cancelling() <= self._others + len(counted)

    def run(self, awaitable: Any) -> Any:
        """Step the awaitable, and return its value. Our own cancellation leaves as `Cancelled`."""
        steps = awaitable if type(awaitable) is CoroutineType else _as_coroutine(awaitable)
        send, error = steps.send, None
        self.steps = steps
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
                awaitable = yielded = error = self.subject = self.steps = None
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
        raise_cancelled("the awaitable")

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
        here = running()
        if here.runner is not self.runner or not here.scheduled:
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
            # Only a virtual clock needs to know of the wait. Deadlock is already ruled out for as
            # long as the loop is open: see `Engine.asyncio_loop`.
            if engine.clock is REAL_TIME:
                self.park_unchecked()
            else:
                with engine.outside_work:
                    self.park_unchecked()
        finally:
            proxy.set_awaited(None)
        error = None if yielded is None else _error_of(yielded)
        try:
            if runner.interrupt is None and not self._in_flight:
                return error
            in_flight, self._in_flight = self._in_flight, False
            if in_flight and yielded is None:
                error = asyncio.CancelledError()
            if (cancel := proxy.take_cancel()) is not None:
                error = cancel
            if in_flight and isinstance(error, asyncio.CancelledError):
                self._heard = runner.hear_cancellations()  # one error stands for all so far
            return error
        finally:
            error = cancel = None

    def _on_done(self, future: object) -> None:
        if future is self.subject:
            self.runner.engine.run_now(self.wake)


def _error_of(future: asyncio.Future[Any]) -> BaseException | None:
    try:
        future.result()
    except BaseException as error:
        return error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)
    return None


async def _as_coroutine(awaitable: Awaitable[T]) -> T:
    try:
        return await awaitable
    finally:
        del awaitable


@coroutine
def _finish_unwinding(steps: Any, yielded: Any) -> Generator[Any, None, None]:
    """Let asyncio finish a coroutine that began to wait while a `GeneratorExit` unwound it."""
    if yielded is not None:
        yield from asyncio.wait([yielded]).__await__()
    with suppress(GeneratorExit):
        yield from steps.__await__()


def _not_awaitable(x: object) -> TypeError:
    advice = "pass fn(), not fn" if callable(x) else "a plain value needs no await_()"
    if hasattr(x, "__aiter__"):
        advice = "iterate over tasks.async_for(x)"
    if hasattr(x, "__aenter__"):
        advice = "write `with tasks.async_with(x):`" + f", or {advice}" * hasattr(x, "__aiter__")
    return TypeError(f"await_() takes an awaitable or a Future, not {x!r}; {advice}")
