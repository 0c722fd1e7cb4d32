"""Nurseries: a block that owns the tasks started in it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Final, Self

from ..._base import CoroutineError, T, Ts, check_body, report_unraisable, reraise, uninterruptible
from ..._base.native import thread_ident
from ..._core import NoYield
from .cancel import CancelScope, propagate
from .current import begin_wait, require_runner
from .errors import cancelled, combine, is_failure, without_cancelled
from .runner import Runner, epoch
from .task import Failures, Group, Task
from .waiter import Waiter

_NO_YIELD: Final = (
    "that would suspend an open nursery, whose tasks would run on with nobody to take their "
    "errors; use tasks.produce() for a producer that has tasks of its own"
)


class Joiner(Waiter):
    """The wait at a nursery's exit."""

    for_children = True
    subject: Nursery

    def has_heard(self, error: BaseException) -> bool:
        return type(error) in map(type, self.subject._errors)


@uninterruptible
class Nursery:
    """A `with` block whose exit waits for every task started in it. `nursery()` makes one."""

    _group: Group  # these two are set on entry
    _runner: Runner

    # How a nursery that serves another feature differs from a plain one.
    _bare = False  # a lone error leaves as it is, not in a group
    _wrapper: Callable[..., Any] | None = None  # runs each task, as wrapper(fn, *args)
    _kept: Failures | None = None  # holds ordinary failures until the exit, sparing the others

    def __init__(self) -> None:
        self._scope = CancelScope()
        self._open = False
        self._no_yield: NoYield | None = None
        # What must end before the daemons are cancelled: other children, and calls of `start`.
        self._busy: set[Task[Any] | Nursery] = set()
        self._daemons: dict[Task[Any], None] = {}  # those not yet done or cancelled
        self._errors: list[BaseException] = []
        self._is_exiting = False  # one of `_errors` ends the program, as `SystemExit` does
        self._saw_cancel = False  # the block or a child ended by a `Cancelled`
        self._foreign_cancel: BaseException | None = None  # such as asyncio's CancelledError
        self._joiner: Joiner | None = None

    def __repr__(self) -> str:
        count = len(self._group.children) if hasattr(self, "_group") else 0
        noun = "task" if count == 1 else "tasks"
        return f"<{type(self).__name__} with {count} {noun}>"

    @property
    def cancel_scope(self) -> CancelScope:
        """The scope around the block and all its tasks."""
        return self._scope

    def cancel(self) -> None:
        """Cancel the block and all its tasks."""
        self._scope._cancel_as_owner()

    def start_soon(
        self, fn: Callable[[*Ts], T], /, *args: *Ts, name: object = None, daemon: bool = False
    ) -> Task[T]:
        """Make a task of `fn(*args)`, which begins once the caller waits.

        A `daemon` is cancelled when the block and all the other tasks are done.
        """
        if not self._open or self._group.engine.thread != thread_ident():
            self._check_open()  # which costs too much to call for every task
        task: Task[T] = self._group.spawn(fn, args, name, self._wrapper)
        if daemon:
            self._add_daemon(task)
        else:
            self._busy.add(task)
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
        starter = inner_nursery(self._wrapper, bare=True)  # holds the task until `started`
        self._busy.add(starter)
        try:
            begin_wait()
            with starter:
                starter._group.starting = True
                status = _TaskStatus(starter, self, daemon)
                status._task = starter.start_soon(partial(fn, task_status=status), *args, name=name)
        finally:
            self._busy.remove(starter)
            self._wake_joiner()
        if not status._started:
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
        self._group.cancelled, self._group.owner = self._runner.cancellation(), self._runner
        scope._group, self._open = self._group, True
        scope._on_abandon = self._on_abandon
        fiber = scope._check_exit()
        self._no_yield = NoYield(_NO_YIELD, waits=False, fiber=fiber)
        self._no_yield.__enter__()
        self._runner.engine.look_for_handlers()
        return self

    # With a plain `bool`, type checkers would doubt every name that is bound in the block.
    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool | None:
        scope = self._scope
        if scope._stage == "abandoned":
            return scope.__exit__(kind, error, traceback)
        fiber = scope._check_exit()
        if fiber.scope is not scope and fiber.scope is not None:
            error = fiber.scope._abandon(scope, error, "a nursery was left")
        if error is not None:
            self._record_own(error)
        self._join()
        self._shut()
        left = scope._leave(self._error_or_cancellation(), fiber)
        if left is None or left is error:
            return left is not error
        try:
            reraise(left)
        finally:
            del left

    def _error_or_cancellation(self) -> BaseException | None:
        """Return what leaves the block. Errors outrank a cancellation, which a later wait gets."""
        error = self._outcome()
        foreign, self._foreign_cancel = self._foreign_cancel, None
        if error is not None:
            if foreign is not None:
                self._runner.raise_later(foreign)
            return error
        if foreign is not None:
            return foreign
        return cancelled() if self._saw_cancel else None

    def _shut(self) -> None:
        """Refuse new tasks, allow yields again, and break reference cycles."""
        self._open, self._group.owner = False, None
        if self._no_yield is not None:
            self._no_yield.__exit__()
            self._no_yield = None
        self._wrapper = None  # like `on_done`, it may refer back to this nursery
        if not self._group.children:
            self._group.on_done = None

    def _on_abandon(self) -> None:
        """Cancel the tasks and report errors, when misnesting or a fork closes it with no exit."""
        self._group.cancel()
        self._shut()
        if (error := self._outcome()) is not None and not self._group.engine.inherited:
            report_unraisable(error, self)

    def _check_open(self) -> None:
        if not self._open or self._group.engine.inherited:
            if hasattr(self, "_group") and self._group.engine.inherited:
                raise CoroutineError("this nursery belongs to the parent process; open a new one")
            raise CoroutineError(
                "this nursery is not open; start tasks inside its `with` block, "
                "or from tasks that it is still waiting for"
            )
        self._group.engine.check_thread("start a task in a nursery")

    def _add_daemon(self, task: Task[Any]) -> None:
        self._daemons[task] = None
        self._wake_joiner()

    def _on_done(self, task: Task[Any], error: BaseException | None, was_cancelled: bool) -> None:
        self._busy.discard(task)
        self._daemons.pop(task, None)
        if was_cancelled:
            self._record(cancelled())
        if error is not None:
            if not self._open:  # it has no exit left to raise this
                report_unraisable(error, task)
            elif self._kept is not None and is_failure(error):
                self._kept.add(error, task)
            else:
                self._record(error)
        if not self._busy:
            self._wake_joiner()

    def _fail(self, error: BaseException) -> None:
        """Cancel it, and have its exit raise `error`; but ignore any `Cancelled`."""
        if (real := without_cancelled(error)) is not None:
            self._record(real)

    def _record_own(self, error: BaseException) -> None:
        """Record the block's own error. Another library's cancellation must not join a group."""
        if self._runner.is_foreign_cancel(error):
            self._foreign_cancel = error
            self._scope._cancel_in(epoch[0])  # afresh, so that awaited clean-ups end too
        else:
            self._record(error)

    def _record(self, error: BaseException) -> None:
        real = without_cancelled(error)
        self._saw_cancel |= real is not error
        if real is not None:
            self._errors.append(real)
            self._is_exiting |= not is_failure(real)
        self._scope._cancel_as_owner()

    def _wake_joiner(self) -> None:
        """Once the block and all but daemons are done, cancel those; then wake the exit."""
        if self._joiner is not None and not self._busy:
            while self._daemons:
                self._daemons.popitem()[0].cancel()
            if not self._group.children:
                self._joiner.wake()

    def _join(self) -> None:
        """Wait for every child, whatever happens meanwhile."""
        runner = self._runner
        if not (self._group.children or self._busy):
            # Nothing to wait for, but a loop of such nurseries must not starve the other tasks.
            runner.budget -= 1
            try:
                if runner.budget < 0 and runner.may_wait():
                    runner.pause(requeue=True)
            except BaseException as stop:
                self._record_own(stop)
        while self._group.children or self._busy:
            if reason := runner.why_cannot_wait():
                self.cancel()
                if not runner._fiber.dropped:  # at program exit the children are closed already
                    self._record(CoroutineError(f"cannot wait for a nursery's tasks: {reason}"))
                return
            waiter = self._joiner = Joiner(runner, "the tasks of", self)
            waiter.shielded = True
            runner.engine.look_for_handlers()
            self._wake_joiner()
            try:
                waiter.park_unchecked()
            except BaseException as stop:
                self._record_own(stop)
            finally:
                self._joiner = None

    def _outcome(self) -> BaseException | None:
        """Take all the recorded errors, and return them as one exception."""
        errors = self._errors if self._kept is None else self._kept.drain() + self._errors
        self._errors = []
        # A task that re-raises a sibling's error adds the same object again.
        distinct = {id(error): error for error in errors}
        return combine(list(distinct.values()), unwrap=self._bare)


@uninterruptible
class _TaskStatus:
    """What `Nursery.start` passes as `task_status`."""

    _task: Task[Any]
    _value: Any  # what was passed to `started`

    def __init__(self, starter: Nursery, target: Nursery, daemon: bool) -> None:
        self._starter, self._target, self._daemon = starter, target, daemon
        self._started = False
        self._restarted = False  # a supervisor runs the task again, so it may call once more

    def started(self, value: Any = None) -> None:
        """Make `start` return `value`, and move this task into the nursery."""
        starter, target = self._starter, self._target
        runner = self._task._runner
        target._group.engine.check_thread("call started()")
        if self._restarted:
            self._restarted = False
            return
        if self._started or runner is None:
            raise CoroutineError("task_status.started() may be called once, while its task runs")
        self._started, self._value = True, value
        # Where the caller is cancelled the task stays, so that a Cancelled on its way out of
        # the task still meets the scope that caused it.
        if not starter._group.cancelled:
            del starter._group.children[self._task]
            runner.group = self._task._group = target._group
            target._group.children[self._task] = None
            if self._daemon:
                target._add_daemon(self._task)
            else:
                target._busy.add(self._task)
            starter._busy.remove(self._task)
            starter._wake_joiner()
            propagate(runner)


def allow_restart(fn: object) -> None:
    """Let the body of a task from `Nursery.start` call `started` once more, as it runs again."""
    status = fn.keywords.get("task_status") if isinstance(fn, partial) else None
    if isinstance(status, _TaskStatus):
        status._restarted = True


def nursery() -> Nursery:
    """Return a `with` block for starting tasks. In plain code it starts a loop.

    Its exit waits for them all. One failure cancels the rest, and errors leave as a group.
    """
    return Nursery()


def inner_nursery(wrapper: Callable[..., Any] | None = None, *, bare: bool = False) -> Nursery:
    """Return a nursery for the library's own use, with that `_wrapper` and `_bare`."""
    block = Nursery()
    block._wrapper, block._bare = wrapper, bare
    return block
