"""Run an awaitable, step by step, on the stack of the task that awaits it."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, TypeAlias, TypeVar, cast

from ..._base import uninterruptible
from ..._core import running
from .current import begin_wait, outermost_scope, require_runner
from .errors import Cancelled
from .internals import Current, swap_current
from .runner import Runner

if TYPE_CHECKING:
    from .plain import PlainEngine

T = TypeVar("T")
Hooks: TypeAlias = tuple[Any, Any]  # for async generators: at the first step, and at a drop

_IN_ASYNC_CODE: Final = (
    "this is inside an `async def`, which expects other tasks to run only at its `await`s; "
    "call it with `await stackful.aio.call(fn)`"
)
_IN_A_CELL: Final = (
    "that would leave a notebook's loop hidden by the one of this await_(); open the cancel "
    "scope around the code that takes the items, or use tasks.produce()"
)


@uninterruptible
def begin_await(under_way: bool) -> Runner:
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
    if runner.plain or runner._fiber.no_waits or runner._fiber.child is not None:
        runner.check_may_wait()
    return runner


@uninterruptible
def step(runner: Runner, advance: Callable[[Any], T], argument: object) -> T:
    """Run an awaitable to its next suspension, on the task's own stack. It may not wait."""
    here = running()
    before = here.no_waits
    here.no_waits = (*before, _IN_ASYNC_CODE)
    try:
        if not runner.plain:
            return advance(argument)
        return cast("PlainEngine", runner.engine).stepping.call(runner, advance, argument)
    finally:
        here.no_waits = before
        del argument  # it may be an error, whose traceback will own this frame


@uninterruptible
def call_waiting(fn: Callable[[T], object], argument: T) -> None:
    """Call `fn(argument)`, and let it wait even if an awaited coroutine has called back."""
    barred = [(link, link.no_waits) for link in running().chain() if link.no_waits]
    for link, reasons in barred:
        link.no_waits = without_async_bar(reasons)
    try:
        fn(argument)
    finally:
        for link, reasons in barred:
            link.no_waits = reasons


def without_async_bar(reasons: tuple[str, ...]) -> tuple[str, ...]:
    """Return a fiber's reasons against waiting, less the one that `step` adds."""
    return tuple(reason for reason in reasons if reason is not _IN_ASYNC_CODE)


@uninterruptible
class Stepping:
    """For the steps of plain code: shows asyncio its loop as running, and it as the task."""

    def __init__(self, hooks: Hooks) -> None:
        self._hooks = hooks
        self._count = 0  # of steps under way; one may be suspended in a callback that yielded
        self._before: tuple[Current, Hooks] | None = None

    def call(self, runner: Runner, advance: Callable[[Any], T], argument: object) -> T:
        """Take the step `advance(argument)`."""
        if self._before is None:
            current = swap_current(runner.engine.loop, runner.proxy)
            self._before = current, sys.get_asyncgen_hooks()
            sys.set_asyncgen_hooks(*self._hooks)
        (hidden_loop, _), _ = self._before
        scope = None if hidden_loop is None else outermost_scope()
        owner = None if scope is None else scope._fiber
        if owner is not None:
            owner.bar(_IN_A_CELL, waits=False)
        self._count += 1
        try:
            return advance(argument)
        finally:
            del argument  # it may be an error, whose traceback will own this frame
            self._count -= 1
            if owner is not None:
                owner.unbar(_IN_A_CELL)
            if not self._count:
                self.stop()

    def stop(self) -> None:
        """Put back what asyncio saw before."""
        if self._before is not None:
            (current, hooks), self._before = self._before, None
            swap_current(*current)
            sys.set_asyncgen_hooks(*hooks)
