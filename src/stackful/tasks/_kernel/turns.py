"""Turns that are watched one by one, for `debug.listen` or for asyncio."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import ref

from ..._base import report_unraisable
from .bridge import show_to_asyncio

if TYPE_CHECKING:
    from .engine import Engine
    from .runner import Runner
    from .task import Task

_engines: set[ref[Engine]] = set()  # not a WeakSet, which cannot be read as other threads add
listeners: list[Callable[[str, Task[Any]], object]] = []


def register(engine: Engine) -> None:
    """List a new engine, for as long as it exists."""
    _engines.add(ref(engine, _engines.discard))


def open_engines() -> list[Engine]:
    """Return the engines of all threads that have not closed."""
    return [engine for each in _engines.copy() if (engine := each()) and not engine.closed]


def add_listener(listener: Callable[[str, Task[Any]], object]) -> Callable[[], None]:
    """Tell `listener` of every turn from now on. Return the function that ends that."""
    listeners.append(listener)
    for engine in open_engines():
        engine.slice_end = 0.0  # tasks that pass the turn among themselves cannot be watched
    return partial(listeners.remove, listener)


def take_watched_turn(entry: Runner | Task[Any]) -> object:
    """Give one entry of the ready queue its turn. The result is true for plain code."""
    runner = entry._as_runner()
    if runner.engine.bridged and not runner.plain:
        show_to_asyncio(runner)
    if runner.plain or not listeners:
        return runner._resume()
    task = runner.task
    _announce("start" if task is entry else "resume", task)
    runner._resume()
    _announce("finish" if task.done else "suspend", task)
    return False


def _announce(event: str, task: Task[Any]) -> None:
    for listener in listeners[:]:
        try:
            listener(event, task)
        except Exception as error:
            report_unraisable(error, listener)
