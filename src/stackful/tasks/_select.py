"""`select`: one waiter in several queues."""

from __future__ import annotations

import math
import random
from typing import Any, Protocol

from .._base import NOTHING, uninterruptible
from ._channel import _END, CLOSED
from ._kernel.clock import check_time
from ._kernel.current import begin_wait
from ._kernel.runner import Runner
from ._kernel.waiter import Waiter

_random = random.Random()  # so as not to draw from the user's seeded one


class _Source(Protocol):
    def _poll(self, runner: Runner) -> Any:
        """Do the operation if it is ready and return its value, or else return NOTHING."""

    def _enlist(self, waiter: Waiter) -> None:
        """Arrange for `waiter` to be woken, with this as its source, by the operation."""


@uninterruptible
def select(
    *sources: _Source, timeout: float | None = None, shuffle: bool = False
) -> tuple[Any, Any]:
    """Wait for one of several operations, do only that one, and return `(source, value)`.

    A source is a channel (the value is `CLOSED` at its end), a `channel.sending(v)`, a `Task`,
    an `Event`, or an `after` or `tick`. If several are ready the first wins, or with `shuffle`
    a random one. After `timeout` seconds it returns `(None, None)`; 0 is Go's `default`.
    """
    for source in sources:
        if not hasattr(source, "_enlist"):
            raise TypeError(
                f"select() cannot wait for {source!r}; pass a Channel, channel.sending(v), "
                "a Task, an Event, after(s) or tick(s)"
            )
    limit = math.inf if timeout is None else check_time(timeout, "a time-out")
    runner = begin_wait()
    order = _random.sample(sources, len(sources)) if shuffle else sources
    for source in order:
        if (value := source._poll(runner)) is not NOTHING:
            return source, CLOSED if value is _END else value
    if limit == 0:
        return None, None
    waiter, engine = Waiter(runner, "a select of", sources), runner.engine
    for source in order:
        source._enlist(waiter)
    if limit != math.inf:
        waiter.places.append(engine.timers.add(engine.clock.now() + limit, waiter.wake))
    value = waiter.park()
    return waiter.source, CLOSED if value is _END else value
