"""In a forked child, nothing of the parent's tasks may run, and nothing of theirs be disturbed."""

import os
import sys
import traceback
from contextlib import suppress
from functools import partial
from typing import Any, Final

from ..._core import running
from .._asyncio.private import abandon_loop, forget_current, register_at_fork
from .engine import Engine
from .interrupts import forget_protection
from .plain import PlainEngine
from .runner import without_async_bar
from .task import Task
from .turns import open_engines

_NO_THREAD: Final = -1

_inherited: list[Engine] = []  # kept, since to free a task would unwind it


def _after_fork() -> None:
    for engine in open_engines():
        if engine.host is not None or engine.tasks or engine.has_work:
            _disown(engine)
    forget_protection()
    # The child goes on in the stack that forked, as plain code outside any scope.
    for link in running().chain():
        runner, link.runner = link.runner, None
        link.no_waits = without_async_bar(link.no_waits)
        if link.scope is not None:
            link.scope._abandon(None, None, "the process forked")
        if runner is not None:
            forget_current(runner.engine.loop)
            runner.at_end = {partial(_exit_with, runner.task): None}


def _disown(engine: Engine) -> None:
    _inherited.append(engine)
    engine.closed = engine.inherited = True
    engine.thread, engine.host, engine.doorbell = _NO_THREAD, None, None
    engine.ready.clear()
    engine.timers.heap.clear()
    engine._posted.clear()
    if isinstance(engine, PlainEngine):
        engine._set_wakeup(listen=False)
    if engine.loop is not None and (isinstance(engine, PlainEngine) or engine.loop.is_running()):
        abandon_loop(engine.loop)


def _exit_with(task: Task[Any]) -> None:
    """End the child with the task that forked it. All that lies below it is the parent's."""
    status, error = 0, task._error
    try:
        if isinstance(error, SystemExit) and isinstance(error.code or 0, int):
            status = int(error.code or 0)
        elif error is not None:
            status = 1
            traceback.print_exception(error)
        for stream in sys.stdout, sys.stderr:
            with suppress(Exception):  # it is closed, or None
                stream.flush()
    finally:
        os._exit(status)


register_at_fork(after_in_child=_after_fork)
