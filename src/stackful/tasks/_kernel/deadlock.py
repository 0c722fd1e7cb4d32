"""Tell when no task can ever wake, and say who waits for what."""

import copy
import math
from typing import Final

from .._asyncio.private import has_business
from .engine import Engine
from .errors import Deadlock
from .nurseries import Joiner
from .runner import Runner

_LISTED: Final = 50


def is_stuck(engine: Engine) -> bool:
    """Tell whether nothing is left that could wake one of the engine's tasks."""
    loop = engine.loop
    return not _is_busy(engine) and (loop is None or loop.is_closed() or not uses_asyncio(engine))


def _is_busy(engine: Engine) -> bool:
    return engine.has_work or engine.waits_outside or engine.timers.earliest() < math.inf


def break_deadlock(engine: Engine) -> bool:
    """If the engine is stuck, raise `Deadlock` in its tasks, or else here. Tell whether it was."""
    if stuck := is_stuck(engine):
        interrupt_leaves(engine, error := deadlock_error(engine))
        if not engine.has_work:
            raise error
    return stuck


def uses_asyncio(engine: Engine) -> bool:
    """Tell whether the engine's asyncio loop may have work of its own."""
    return engine.open_world or has_business(engine.loop, _is_an_engines)


def _is_an_engines(callback: object) -> bool:
    owner = getattr(callback, "__self__", None)
    # An engine's alarm outlives the timer that it was set for.
    return isinstance(owner, Engine) and (owner.closed or not _is_busy(owner))


def deadlock_error(engine: Engine, *first: Runner) -> Deadlock:
    """Make the error that lists the waits of `first`, and then of the engine's tasks."""
    runners = [*first, *_begun(engine)]
    lines = [f"\n  {each.task.name} waits for {each.waiter}" for each in runners[:_LISTED]]
    more = f"\n  and {len(runners) - _LISTED} more" if len(runners) > _LISTED else ""
    return Deadlock(f"every task waits, and nothing can wake one:{''.join(lines)}{more}")


def interrupt_leaves(engine: Engine, error: BaseException) -> None:
    """Raise an error like this in every task that waits for anything but its own children."""
    for runner in _begun(engine):
        if runner.waiter is not None and not isinstance(runner.waiter, Joiner):
            runner.waiter.abort(_copy(error))


def _copy(error: BaseException) -> BaseException:
    try:
        return copy.copy(error)
    except Exception:  # its class takes other arguments than it keeps
        return error


def _begun(engine: Engine) -> list[Runner]:
    return [task._runner for task in engine.tasks if task._runner is not None]
