"""How plain code runs an awaitable, while the loop that it drives stands still."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, Final, TypeAlias, TypeVar

from ..._base import uninterruptible
from .current import outermost_scope
from .internals import Current, swap_current
from .runner import Runner

T = TypeVar("T")
Hooks: TypeAlias = tuple[Any, Any]  # for async generators: at the first step, and at a drop

_IN_A_CELL: Final = (
    "that would leave a notebook's loop hidden by the one of this await_(); open the cancel "
    "scope around the code that takes the items, or use tasks.produce()"
)


@uninterruptible
class Stepping:
    """Shows asyncio the loop as running, and the plain code as its task, during each step."""

    def __init__(self, hooks: Hooks) -> None:
        self._hooks = hooks
        self._count = 0  # of steps under way; one may be suspended in a callback that yielded
        self._before: tuple[Current, Hooks] | None = None

    def call(self, runner: Runner, advance: Callable[[Any], T], argument: object) -> T:
        """Take the step `advance(argument)`."""
        if self._before is None:
            current = swap_current(runner.engine.loop, runner.stand_in)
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
