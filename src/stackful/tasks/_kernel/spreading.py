"""Which code is cancelled, and how a change of that spreads to the tasks and waits inside."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..._core import Fiber

if TYPE_CHECKING:
    from .cancel import CancelScope
    from .engine import Engine
    from .runner import Runner


def runner_of(link: Fiber | None) -> Runner | None:
    """Return the task that a fiber runs under, if it is on a task's chain."""
    while link is not None and link.runner is None:
        link = link.parent
    return None if link is None else link.runner


def scopes_of(fiber: Fiber) -> Iterator[CancelScope]:
    """Yield the scopes that are open on one fiber, innermost first."""
    scope = fiber.scope
    while scope is not None:
        yield scope
        scope = scope._outer


def is_cancelled(link: Fiber, scope: CancelScope | None, engine: Engine | None = None) -> bool:
    """Tell whether code is cancelled whose innermost scope on the fiber `link` is `scope`.

    A scope belongs to a coroutine, which may pass between tasks and loops. So its deadline is
    given to an engine only here, by a task that is about to wait under it.
    """
    verdict = None
    while True:
        if scope is not None:
            if engine is not None and scope._engine is not engine:
                scope._arm_outwards(engine)
            if verdict is None:
                verdict = scope._verdict
        if link.runner is not None or link.parent is None:
            break
        link = link.parent
        scope = link.scope
    if verdict is None and (runner := link.runner) is not None:
        verdict = runner.cancel_called or runner.group.cancelled
    return bool(verdict)


def refresh(*runners: Runner) -> None:
    """Carry a change of cancellation down from these tasks, and end the waits that it reaches."""
    work = deque(runners)
    while work:
        runner = work.popleft()
        state = runner.cancel_called or runner.group.cancelled
        _spread(runner, runner._fiber, _outermost(runner._fiber), state, work)


def refresh_inside(scope: CancelScope, fiber: Fiber) -> None:
    """Like `refresh`, from one open scope."""
    if (runner := runner_of(fiber)) is not None:
        state = is_cancelled(fiber, scope)
        work: deque[Runner] = deque()
        _tell_group(scope, state, work)
        _spread(runner, fiber, scope._inner, state, work)
        refresh(*work)


def _spread(
    runner: Runner, link: Fiber, scope: CancelScope | None, state: bool, work: deque[Runner]
) -> None:
    """Go inwards from `scope` on `link`, until a scope decides for itself or the wait is met."""
    if runner.engine.inherited:
        return
    while True:
        while scope is not None:
            if scope._cancelled or scope._shield:
                return
            _tell_group(scope, state, work)
            scope = scope._inner
        if link.child is None or link.child.runner is not None:
            break
        link = link.child
        scope = _outermost(link)
    if state:
        runner.cancel_wait()


def _tell_group(scope: CancelScope, state: bool, work: deque[Runner]) -> None:
    if scope._group is not None and scope._group.cancelled != state:
        scope._group.cancelled = state
        work.extend(scope._group.runners())


def _outermost(fiber: Fiber) -> CancelScope | None:
    return fiber.scope and fiber.scope._outermost
