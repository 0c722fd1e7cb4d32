"""In a forked child, nothing of the parent's tasks may run, and nothing of theirs be disturbed."""

from functools import partial

from ..._base import end_forked_child, register_at_fork
from .._asyncio.private import forget_current
from .._kernel import Engine, Runner, leave_tasks, open_engines
from .interrupts import forget_protection

_inherited: list[Engine] = []  # kept, since to free a task would unwind it


def _after_fork() -> None:
    for engine in open_engines():
        if engine.host is not None or engine.tasks or engine.has_work:
            _inherited.append(engine)
            engine.disown()
    forget_protection()
    for runner in leave_tasks("the process forked"):  # the child goes on in the stack that forked
        forget_current(runner.engine.loop)
        runner.at_end = {partial(_exit_with, runner): None}


def _exit_with(runner: Runner) -> None:
    """End the child with the task that forked it. All that lies below it is the parent's."""
    end_forked_child(runner.task._error)


register_at_fork(after_in_child=_after_fork)
