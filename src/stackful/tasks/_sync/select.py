"""`select`: one waiter in several queues."""

import math
import random
from typing import Any

from .._kernel import Source, check_time, wait_for_any
from .channel import CLOSED, END

_random = random.Random()  # so as not to draw from the user's seeded one


def select(
    *sources: Source, timeout: float | None = None, shuffle: bool = False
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
    order = _random.sample(sources, len(sources)) if shuffle else sources
    winner, value = wait_for_any(order, limit, "a select of", sources)
    return winner, CLOSED if value is END else value
