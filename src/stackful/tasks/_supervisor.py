"""Supervisors: nurseries in which a failure spares the siblings."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from .._base import check_body, uninterruptible
from ._kernel import (
    Failures,
    Nursery,
    Rules,
    allow_restart,
    call_user,
    fail_nursery,
    is_failure,
    require_runner,
    take_error,
    without_cancelled,
)

OnError = Callable[[Exception], object]


def hand_over(error: Exception, on_error: OnError, if_it_fails: Callable[[Any], None]) -> None:
    """Give the running task's last failure to `on_error`, which may wait."""
    task = require_runner().task
    try:
        call_user(on_error, error)
    except BaseException as failure:
        if_it_fails(failure)
    else:
        take_error(task)


@uninterruptible
class Supervisor(Nursery):
    """What `supervisor()` returns."""

    __slots__ = ("_on_error", "_restarts")

    def __init__(self, restarts: int, on_error: OnError | None) -> None:
        super().__init__(Rules(wrapper=self._supervise, kept=Failures()))
        self._restarts, self._on_error = restarts, on_error

    def _supervise(self, fn: Callable[..., Any], /, *args: Any) -> Any:
        runner, restarts = require_runner(), self._restarts
        while True:
            try:
                return call_user(fn, *args)
            except Exception as error:
                if runner.group.starting or not is_failure(error):
                    raise  # before task_status.started(), it is the error of `start`
                if restarts:
                    runner.pause(requeue=True)
                if not restarts or runner.is_cancelled():
                    if self._on_error is not None:
                        hand_over(error, self._on_error, self._on_handler_error)
                    raise
            restarts -= 1
            allow_restart(fn)

    def _on_handler_error(self, error: BaseException) -> None:
        if (real := without_cancelled(error)) is not None:
            fail_nursery(self, real)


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
