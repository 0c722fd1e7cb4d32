"""`await_`: wait for asyncio's awaitables and for concurrent futures."""

import asyncio
import concurrent.futures
import inspect
from collections.abc import Awaitable, Generator
from contextlib import suppress
from functools import partial
from types import CoroutineType, coroutine
from typing import Any

from ..._base import CoroutineError, T, reraise, uninterruptible
from ..._core import Fiber, running
from .._kernel import REAL_TIME, Cancelled, Runner, Waiter, begin_wait, require_runner
from .cancels import Cancels
from .concurrent import raise_cancelled, wait_for_future
from .leftovers import clean_up_later, keep_async_generator
from .private import accept_future, caller_soon
from .proxy import join_asyncio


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
        try:
            runner = begin_wait()
        except (asyncio.CancelledError, Cancelled) as stop:
            if not _must_begin(x, stop):
                raise
            runner = require_runner()
            runner.raise_later(stop)
        # Any rarer refusal is thrown into the awaitable, where it first suspends.
        here = running()
        if not here.scheduled or here.no_waits:
            runner.check_may_wait()
        awaiting = Awaiting(runner)
    except BaseException:
        if type(x) is CoroutineType:
            x.close()  # or it would warn that it was never awaited
        raise
    try:
        result: T = awaiting.run(here, x)
        return result
    finally:
        del x  # a future owns its error, whose traceback owns this frame


def _must_begin(x: Any, stop: BaseException) -> bool:
    """Tell whether a cancellation that is due has to go through the awaitable."""
    if asyncio.isfuture(x):
        return not x.done()  # one that is under way has to be cancelled, and waited for
    if isinstance(stop, Cancelled):
        return False
    # asyncio raises its own only where a coroutine suspends, and its code may rely on getting that
    # far. But a loop of coroutines that never suspend must end too, so only one gets to begin.
    proxy = join_asyncio(require_runner())
    was_overdue, proxy.is_cancel_overdue = proxy.is_cancel_overdue, True
    return not was_overdue


class Awaiting(Waiter):
    """Does for one awaitable what an `asyncio.Task` does for its coroutine."""

    __slots__ = ("_cancels", "_others", "_proxy", "steps")

    # These never change in this kind of wait, and setting them takes a thirtieth of an await.
    verb = "the result of"
    shielded = False
    queue = None
    queues: list[Any] = []  # noqa: RUF012

    runner: Runner
    steps: Any  # the coroutine, for asyncio's call graph
    subject: asyncio.Future[Any] | None  # None for a bare yield, as in `asyncio.sleep(0)`

    def __init__(self, runner: Runner, others: int | None = None) -> None:
        """`others` is as in `Cancels`, if the awaitable belongs to a block that began earlier."""
        self.runner = runner
        self.error = None
        self.on_claim = ()
        self._proxy = proxy = join_asyncio(runner)
        if others is None:
            others = proxy.cancels_raised() if proxy._cancels else 0
        self._others = others
        self._cancels: Cancels | None = None

    def __str__(self) -> str:
        return "a turn of asyncio's loop" if self.subject is None else super().__str__()

    # Passing a cancellation on.

    def _cancels_so_far(self) -> Cancels:
        if self._cancels is None:
            self._cancels = Cancels(self._others)
        return self._cancels

    def cancel(self, epoch: int) -> None:
        """Cancel the awaitable, once for each cancellation. The wait goes on through a clean-up."""
        if epoch > self._cancels_so_far().heard:
            self._pass_on()

    def abort(self, error: BaseException) -> bool:
        """Cancel the awaitable for control-C, which is raised once the awaitable has ended."""
        cancels = self._cancels_so_far()
        if not (cancels.interrupted or isinstance(error, asyncio.CancelledError)):
            cancels.interrupted = self._pass_on()
        return False

    def _pass_on(self) -> bool:
        """Cancel what the awaitable is waiting for. Return False if it is too late for that."""
        if self.claimed or not (self.subject is None or self.subject.cancel()):
            return False
        self._cancels_so_far().in_flight = True
        self.count_cancel(self.runner.hear_cancellations())
        return True

    def count_cancel(self, epoch: int) -> None:
        """Call `Cancels.count`."""
        self._cancels_so_far().count(self._proxy, epoch)

    # Stepping it.

    def run(self, here: Fiber, awaitable: Any) -> Any:
        """Step the awaitable on the running fiber, `here`, and return its value.

        Our own cancellation leaves as `Cancelled`.
        """
        steps = awaitable if type(awaitable) is CoroutineType else _as_coroutine(awaitable)
        self.steps, error = steps, None
        try:
            try:
                while type(yielded := self.runner.step(here, steps, error)) is not StopIteration:
                    try:
                        error = self._wait(here, yielded)
                    except BaseException as refusal:
                        error = self._on_refusal(refusal, steps, yielded)
                return yielded.value
            finally:
                # The traceback of an error owns this frame, and these may own the error.
                awaitable = yielded = error = self.subject = self.steps = None
                was_cancelled_by_us = self._cancels is not None and self._cancels.take_all_back()
        except (asyncio.CancelledError, BaseExceptionGroup) as raised:
            accounted_for = self._others if was_cancelled_by_us else 0
            if self._proxy.cancelling() > accounted_for:
                raise  # asyncio has cancelled this task, and will want it back
            if isinstance(raised, BaseExceptionGroup):
                found, rest = raised.split(asyncio.CancelledError)
                if found is None or not was_cancelled_by_us:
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
            self.runner.step(running(), _closing(steps), None)
            reraise(refusal)
        if any(link.dropped for link in running().chain()):
            # A callback yielded from it, and the generator was then dropped.
            clean_up_later(self._proxy.get_loop(), partial(_finish_unwinding, steps, yielded))
            raise GeneratorExit from None
        return refusal

    def _wait(self, here: Fiber, yielded: Any) -> BaseException | None:
        """Wait as the awaitable asks, and return what to throw into it, if anything."""
        if here.runner is not self.runner or not here.scheduled:
            # A generator may have yielded from a callback, and been resumed by another task.
            self.runner = require_runner()
            self._proxy = join_asyncio(self.runner)
        engine: Any = self.runner.engine
        if yielded is None:
            proxy = self._proxy
            if (ask_for_turn := proxy.ask_for_turn) is None:
                on_turn = partial(_on_loops_turn, self.runner)
                ask_for_turn = proxy.ask_for_turn = caller_soon(engine.loop, on_turn)
            ask_for_turn()
        elif (misuse := self._follow(yielded)) is not None:
            return misuse
        self.subject, self.claimed = yielded, False
        try:
            if engine.clock is REAL_TIME:  # see `Engine.outside_work`
                self.park_unchecked()
            else:
                with engine.outside_work:
                    self.park_unchecked()
        finally:
            if yielded is not None:
                self._proxy.set_awaited(None)
        if self._cancels is not None or self.runner.interrupt is not None:
            return self._error_with_cancels(yielded)
        return None if yielded is None else _error_of(yielded)

    def _follow(self, future: Any) -> CoroutineError | None:
        """Have the end of a future wake this, or else return the reason why it cannot."""
        if not accept_future(future) or future is self._proxy:
            return CoroutineError(
                f"cannot wait for {future!r}; await_() takes what an asyncio task could await"
            )
        if future.get_loop() is not self.runner.engine.loop:
            return CoroutineError(
                f"cannot wait for {future!r}, which belongs to another asyncio loop; "
                "make it inside the task that waits for it"
            )
        future.add_done_callback(self._on_done)
        self._proxy.set_awaited(future)
        return None

    def _on_done(self, future: object) -> None:
        if future is self.subject:
            self.runner.engine.run_now(self.wake)

    def _error_with_cancels(self, future: asyncio.Future[Any] | None) -> BaseException | None:
        """Return what to throw in after a wait during which a cancellation may have come."""
        cancels = self._cancels_so_far()
        was_in_flight, cancels.in_flight = cancels.in_flight, False
        error: BaseException | None = None
        try:
            if future is not None:
                error = _error_of(future)
            elif was_in_flight:
                error = asyncio.CancelledError()
            if self._proxy._must_cancel:
                error = self._proxy.take_cancel()
            if was_in_flight and isinstance(error, asyncio.CancelledError):
                cancels.heard = self.runner.hear_cancellations()  # one error stands for all so far
            return error
        finally:
            error = future = None


@uninterruptible
def _on_loops_turn(runner: Runner) -> None:
    """Wake the task, if its awaitable has made a bare yield."""
    waiter = runner.waiter
    if type(waiter) is Awaiting and waiter.subject is None:
        runner.engine.run_now(waiter.wake)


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


async def _closing(steps: Any) -> None:
    steps.close()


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
