"""Nurseries: a block that owns the tasks started in it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Final, NamedTuple, Self, TypeVar, TypeVarTuple

from ..._base import (
    NOTHING,
    CoroutineError,
    check_body,
    report_unraisable,
    reraise,
    thread_ident,
    uninterruptible,
)
from ..._core import Fiber
from .bridge import is_asyncio_cancel
from .cancel import ABANDONED, CancelScope
from .current import begin_wait, require_runner
from .errors import cancelled, combine, is_failure, without_cancelled
from .interrupts import gate_new_handlers
from .runner import Group, Runner
from .spreading import refresh
from .task import Failures, Task, spawn
from .waiter import Waiter

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_NO_YIELD: Final = (
    "that would suspend an open nursery, whose tasks would run on with nobody to take their "
    "errors; use tasks.produce() for a producer that has tasks of its own"
)


class Rules(NamedTuple):
    """How a nursery that serves another feature differs from a plain one."""

    bare: bool = False  # a lone error leaves as it is, not in a group
    wrapper: Callable[..., Any] | None = None  # runs each task, as wrapper(fn, *args)
    kept: Failures | None = None  # holds ordinary failures until the exit, sparing the others


_PLAIN: Final = Rules()


class Joiner(Waiter):
    """The wait at a nursery's exit."""

    __slots__ = ()

    subject: Nursery

    def has_heard(self, error: BaseException) -> bool:
        """Tell whether the nursery is already stopping for an error of this type."""
        return type(error) in map(type, self.subject._errors)


@uninterruptible
class Nursery:
    """A `with` block whose exit waits for every task started in it. `nursery()` makes one."""

    __slots__ = (
        "_asyncio_cancel", "_bare", "_busy", "_daemons", "_errors", "_group", "_joiner", "_kept",
        "_open", "_outermost", "_runner", "_saw_cancel", "_scope", "_wrapper",
    )  # fmt: skip

    _group: Group  # these two are set on entry
    _runner: Runner

    def __init__(self, rules: Rules = _PLAIN, /) -> None:
        self._bare, self._wrapper, self._kept = rules
        self._scope = CancelScope()
        self._open = self._outermost = False
        self._busy = 0  # children other than daemons, and calls of `start` under way
        self._daemons: dict[Task[Any], None] = {}  # those not yet done or cancelled
        self._errors: list[BaseException] = []
        self._saw_cancel = False  # the block or a child ended by a `Cancelled`
        self._asyncio_cancel: BaseException | None = None  # asyncio cancelled the block's task
        self._joiner: Joiner | None = None

    def __repr__(self) -> str:
        count = len(self._group.children) if hasattr(self, "_group") else 0
        return f"<{type(self).__name__} with {count} task{'s' * (count != 1)}>"

    @property
    def cancel_scope(self) -> CancelScope:
        """The scope around the block and all its tasks."""
        return self._scope

    def cancel(self) -> None:
        """Cancel the block and all its tasks."""
        self._scope.cancel()

    def start_soon(
        self, fn: Callable[[*Ts], T], /, *args: *Ts, name: object = None, daemon: bool = False
    ) -> Task[T]:
        """Make a task of `fn(*args)`, which begins once the caller waits.

        A `daemon` is cancelled when the block and all the other tasks are done.
        """
        if not self._open or self._group.engine.thread != thread_ident():
            self._check_open()
        task: Task[T] = spawn(self._group, fn, args, name, self._wrapper)
        if daemon:
            self._add_daemon(task)
        else:
            self._busy += 1
        return task

    def start(
        self, fn: Callable[..., object], /, *args: Any, name: object = None, daemon: bool = False
    ) -> Any:
        """Start `fn(*args, task_status=...)`, and wait for it to call `task_status.started(v)`.

        Returns `v`. Until then the task is under the caller's cancel scopes, and its error
        comes out of this call.
        """
        self._check_open()
        check_body(fn)
        self._busy += 1
        try:
            begin_wait()
            with Nursery(Rules(bare=True, wrapper=self._wrapper)) as cradle:
                cradle._group.starting = True
                status = _TaskStatus(cradle, self, daemon)
                status._task = cradle.start_soon(partial(fn, task_status=status), *args, name=name)
        finally:
            self._busy -= 1
            self._wake_joiner()
        if status._value is NOTHING:
            raise CoroutineError(
                f"{status._task.name} returned without calling task_status.started(); "
                "call that once it is ready, or use start_soon()"
            )
        return status._value

    def __enter__(self) -> Self:
        scope = self._scope.__enter__()
        try:
            self._runner = require_runner()
            self._runner.check_may_wait()
        except BaseException:
            scope.__exit__(None, None, None)
            raise
        self._group = Group(self._runner.engine, self._on_done)
        self._group.cancelled = self._runner.is_cancelled()
        scope._group, self._open = self._group, True
        scope._on_abandon = self._on_abandon
        fiber = scope._check_exit()
        self._outermost = _NO_YIELD not in fiber.no_yields  # one bar serves those inside it too
        if self._outermost:
            fiber.bar(_NO_YIELD, waits=False)
        gate_new_handlers(self._runner.engine)
        return self

    # With a plain `bool`, type checkers would doubt every name that is bound in the block.
    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        scope = self._scope
        if scope._stage is ABANDONED:
            return scope.__exit__(kind, error, traceback)
        fiber = scope._check_exit()
        if fiber.scope is not scope and fiber.scope is not None:
            error = fiber.scope._abandon(scope, error, "a nursery was left")
        if error is not None:
            self._record_own(error)
        self._join()
        self._shut(fiber)
        left, theirs, self._asyncio_cancel = self._outcome(), self._asyncio_cancel, None
        # Real errors outrank a cancellation, which will be raised again at the next wait.
        if left is None:
            left = theirs
        elif theirs is not None:
            self._runner.interrupt = self._runner.interrupt or theirs
        del theirs
        left = scope._leave(cancelled() if left is None and self._saw_cancel else left, fiber)
        if left is None or left is error:
            return left is not error
        try:
            reraise(left)
        finally:
            del left

    def _shut(self, fiber: Fiber) -> None:
        self._open = False
        if self._outermost:
            fiber.unbar(_NO_YIELD)
        self._wrapper = None  # like `on_done`, it may refer back to this nursery
        if not self._group.children:
            self._group.on_done = None

    def _on_abandon(self, fiber: Fiber) -> None:
        """Wind down with no exit to wait in or raise from: it was misnested, or forked."""
        self._group.cancel()
        self._shut(fiber)
        if (error := self._outcome()) is not None and not self._group.engine.inherited:
            report_unraisable(error, self)

    def _check_open(self) -> None:
        if hasattr(self, "_group") and self._group.engine.inherited:
            raise CoroutineError("this nursery belongs to the parent process; open a new one")
        if not self._open:
            raise CoroutineError(
                "this nursery is not open; start tasks inside its `with` block, "
                "or from tasks that it is still waiting for"
            )
        self._group.engine.check_thread("start a task in a nursery")

    def _add_daemon(self, task: Task[Any]) -> None:
        task._daemon, self._daemons[task] = True, None
        self._wake_joiner()

    def _on_done(self, task: Task[Any], error: BaseException | None, was_cancelled: bool) -> None:
        if task._daemon:
            self._daemons.pop(task, None)
        else:
            self._busy -= 1
        if was_cancelled:
            self._record(cancelled())
        if error is not None:
            self._on_failure(task, error)
        if not self._busy:
            self._wake_joiner()

    def _on_failure(self, task: Task[Any], error: BaseException) -> None:
        if not self._open:  # it has no exit left to raise this
            report_unraisable(error, task)
        elif self._kept is not None and is_failure(error):
            self._kept.add(error, task)
        else:
            self._record(error)

    def _record_own(self, error: BaseException) -> None:
        """Record an error of the block itself. asyncio knows its cancellation only when bare."""
        if is_asyncio_cancel(self._runner, error):
            self._asyncio_cancel = error
            self._scope.cancel()
        else:
            self._record(error)

    def _record(self, error: BaseException) -> None:
        real = without_cancelled(error)
        self._saw_cancel |= real is not error
        if real is not None:
            self._errors.append(real)
        self._scope.cancel()

    def _wake_joiner(self) -> None:
        """Once the block and all but daemons are done, cancel those; then end the join."""
        if self._joiner is not None and not self._busy:
            while self._daemons:
                self._daemons.popitem()[0].cancel()
            if not self._group.children:
                self._joiner.wake()

    def _join(self) -> None:
        """Wait for every child, whatever happens meanwhile."""
        runner = self._runner
        if not (self._group.children or self._busy):  # a loop of these must not starve the others
            runner.budget -= 1
            try:
                if runner.budget < 0 and runner.may_wait():
                    runner.pause(requeue=True)
            except BaseException as stop:
                self._record_own(stop)
        while self._group.children or self._busy:
            if reason := runner.obstacle():
                self.cancel()
                if not runner._fiber.dropped:  # else exit has closed every child that had begun
                    self._record(CoroutineError(f"cannot wait for a nursery's tasks: {reason}"))
                return
            waiter = self._joiner = Joiner(runner, "the tasks of", self)
            waiter.shielded = True
            gate_new_handlers(runner.engine)
            self._wake_joiner()
            try:
                waiter.park_unchecked()
            except BaseException as stop:
                self._record_own(stop)
            finally:
                self._joiner = None

    def _outcome(self) -> BaseException | None:
        errors = self._errors if self._kept is None else self._kept.drain() + self._errors
        self._errors = []
        # A task that re-raises a sibling's error adds the same object again.
        return combine(list({id(error): error for error in errors}.values()), unwrap=self._bare)


@uninterruptible
class _TaskStatus:
    """What `Nursery.start` passes as `task_status`."""

    __slots__ = ("_cradle", "_daemon", "_restarted", "_target", "_task", "_value")

    _task: Task[Any]

    def __init__(self, cradle: Nursery, target: Nursery, daemon: bool) -> None:
        self._cradle, self._target, self._daemon = cradle, target, daemon
        self._value: Any = NOTHING  # until `started` is called
        self._restarted = False  # a supervisor runs the task again, so it may call once more

    def started(self, value: Any = None) -> None:
        """Make `start` return `value`, and move this task into the nursery."""
        cradle, target, runner = self._cradle, self._target, self._task._runner
        target._group.engine.check_thread("call started()")
        if self._restarted:
            self._restarted = False
            return
        if self._value is not NOTHING or runner is None:
            raise CoroutineError("task_status.started() may be called once, while its task runs")
        self._value = value
        # Where the caller is cancelled the task stays, so that a Cancelled on its way out of
        # the task still meets the scope that caused it.
        if not cradle._group.cancelled:
            del cradle._group.children[self._task]
            runner.group = self._task._group = target._group
            target._group.children[self._task] = None
            if self._daemon:
                target._add_daemon(self._task)
            else:
                target._busy += 1
            cradle._busy -= 1
            cradle._wake_joiner()
            refresh(runner)


def allow_restart(fn: object) -> None:
    """Let the body of a task from `Nursery.start` call `started` once more, as it runs again."""
    if isinstance(fn, partial) and isinstance(
        status := fn.keywords.get("task_status"), _TaskStatus
    ):
        status._restarted = True


def fail_nursery(block: Nursery, error: BaseException) -> None:
    """Cancel an open nursery, and have its exit raise `error`; but ignore any `Cancelled`."""
    if (real := without_cancelled(error)) is not None:
        block._record(real)


def nursery() -> Nursery:
    """Return a `with` block for starting tasks. In plain code it starts a loop.

    Its exit waits for them all. One failure cancels the rest, and errors leave as a group.
    """
    return Nursery()
