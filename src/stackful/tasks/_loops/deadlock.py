"""Tell when no task can ever wake, and say who waits for what."""

import copy
import math
from typing import Final

from .._asyncio.private import has_other_work
from .._kernel import Deadlock, Engine, Runner, tasks_of

_LISTED: Final = 50


def is_stuck(engine: Engine) -> bool:
    """Tell whether nothing is left that could wake one of the engine's tasks."""
    has_loop = engine.loop is not None and not engine.loop.is_closed()
    return not (_is_busy(engine) or (has_loop and may_have_asyncio_work(engine)))


def _is_busy(engine: Engine) -> bool:
    return engine.has_work or engine.waits_outside or engine.timers.earliest() < math.inf


def break_deadlock(engine: Engine) -> bool:
    """If the engine is stuck, raise `Deadlock` in its tasks, or else here. Return True if stuck."""
    if not is_stuck(engine):
        return False
    error = deadlock_error(engine)
    interrupt_leaves(engine, error)
    if not engine.has_work:
        raise error
    return True


def may_have_asyncio_work(engine: Engine) -> bool:
    """Tell whether the engine's asyncio loop may have work of its own."""
    return engine.uses_asyncio or has_other_work(engine.loop, _is_idle_engines_callback)


def _is_idle_engines_callback(callback: object) -> bool:
    """Tell whether a callback on asyncio's loop is that of an engine with nothing to do."""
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
        if runner.waiter is not None and not runner.waiter.for_children:
            runner.waiter.fail(_copy(error))


def _copy(error: BaseException) -> BaseException:
    try:
        return copy.copy(error)
    except Exception:  # its class takes other arguments than it keeps
        return error


def _begun(engine: Engine) -> list[Runner]:
    return [task._runner for task in tasks_of(engine) if task._runner is not None]
