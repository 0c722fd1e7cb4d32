"""Supervisors: nurseries in which a failure spares the siblings."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from .._base import call_user, check_body, uninterruptible
from ._kernel import Failures, Nursery, allow_restart, is_failure, require_runner

OnError = Callable[[Exception], object]
Report = Callable[[BaseException], None]


@uninterruptible
def supervise(
    restarts: int, on_error: OnError | None, report: Report, fn: Callable[..., Any], /, *args: Any
) -> Any:
    """Be a task's body: run `fn` again if it fails, and give its last failure to `on_error`.

    If `on_error` itself fails, that error goes to `report`.
    """
    runner = require_runner()
    while True:
        try:
            return call_user(fn, args)
        except Exception as error:
            if runner.group.starting or not is_failure(error):
                raise  # before task_status.started(), it is the error of `start`
            if restarts:
                runner.pause(requeue=True)
            if not restarts or runner.cancellation():
                try:
                    if on_error is not None:
                        call_user(on_error, (error,))
                        runner.task._take_error()
                except BaseException as failure:
                    report(failure)
                raise
        restarts -= 1
        allow_restart(fn)


class Supervisor(Nursery):
    """What `supervisor()` returns."""

    def __init__(self, restarts: int, on_error: OnError | None) -> None:
        super().__init__()
        self._wrapper, self._kept = partial(supervise, restarts, on_error, self._fail), Failures()


def supervisor(*, restarts: int = 0, on_error: OnError | None = None) -> Nursery:
    """Return a nursery in which one task's failure does not cancel the others.

    :param restarts: How many times a failed task is run again.
    :param on_error: Takes a task's last failure. One that neither this nor the task's `result`
        or `exception` has taken is raised at exit, in a group.
    """
    if operator.index(restarts) < 0:
        raise ValueError(f"restarts must be 0 or more, not {restarts}")
    if on_error is not None:
        check_body(on_error)
    return Supervisor(restarts, on_error)
