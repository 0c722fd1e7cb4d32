"""Cancel scopes: cancellation, deadlines and shields."""

from __future__ import annotations

import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Final, Literal, Self

from ..._base import CoroutineError, reraise, set_cause, thread_ident, uninterruptible
from ..._core import Fiber, running
from .clock import Timer, check_time
from .current import check_scope_entry, current_clock
from .engine import Engine, wrong_thread
from .errors import without_cancelled
from .runner import GroupLike, Runner, end_epoch, epoch, latest_cancellation, runner_of

EVERY_EPOCH: Final = sys.maxsize  # what a shield hides; `runner.py` explains epochs

# An abandoned scope was closed from outside, so its own exit has nothing left to do.
Stage = Literal["unused", "open", "abandoned", "closed"]


@uninterruptible
class CancelScope:
    """A `with` block in which, once it is cancelled, every wait raises `Cancelled`.

    The scope absorbs that exception on exit. It belongs to the coroutine that opened it: while
    a generator is suspended, its scopes do not touch its resumer.

    :param deadline: When it cancels itself, on the clock of `current_time`.
    :param shield: Hide the cancellation of outer scopes from the block.
    """

    __slots__ = (
        "_at_close", "_cancelled", "_caught", "_deadline", "_engine", "_fails", "_fiber", "_group",
        "_hidden", "_hides", "_inner", "_latest", "_on_abandon", "_outer", "_outermost", "_reason",
        "_stage", "_timeout", "_timer",
    )  # fmt: skip

    def __init__(self, *, deadline: float = math.inf, shield: bool = False) -> None:
        self._deadline = check_time(deadline, "a deadline", signed=True)
        self._timeout: float | None = None  # becomes the deadline on entry
        self._hides = EVERY_EPOCH if shield else 0  # hides outer cancellations up to this epoch
        self._fails = False  # its exit turns an absorbed cancellation into a TimeoutError
        self._stage: Stage = "unused"
        self._cancelled = 0  # the epoch in which it was cancelled, or 0
        self._caught = False
        self._reason: str | None = None
        self._fiber: Fiber | None = None  # set while it is open
        self._outer: CancelScope | None = None  # these three are on the same fiber
        self._inner: CancelScope | None = None
        self._outermost: CancelScope | None = None
        # As `_cancelled` and `_hides`, but with the outer scopes of its fiber counted in.
        self._latest = self._hidden = 0
        self._engine: Engine | None = None  # has the timers for this deadline and the outer ones
        self._timer: Timer | None = None
        self._group: GroupLike | None = None  # the tasks of the nursery whose scope this is
        self._on_abandon: Callable[[], None] | None = None
        self._at_close: tuple[Callable[[CancelScope], None], ...] = ()

    def __repr__(self) -> str:
        facts: list[str] = [self._stage]
        if self.shield:
            facts.append("shielded")
        if self._cancelled:
            facts.append("cancelled")
        if self._reason is not None:
            facts.append(repr(self._reason))
        return f"<CancelScope {', '.join(facts)}>"

    def __enter__(self) -> Self:
        if self._stage != "unused":
            raise CoroutineError("a cancel scope can be entered only once; make a new one")
        fiber = running()
        runner: Runner | None = fiber.runner
        if runner is None or not fiber.scheduled or runner.engine.uses_asyncio:
            check_scope_entry()  # this may be a coroutine that asyncio runs by itself
        self._stage, self._fiber = "open", fiber
        if self._timeout is not None:
            self._deadline, self._timeout = current_clock().now() + self._timeout, None
        outer: CancelScope | None = fiber.scope
        self._outer = outer
        fiber.scope = self._outermost = self
        if outer is not None:
            outer._inner, self._outermost = self, outer._outermost
            self._latest, self._hidden = outer._latest, outer._hidden
        late = self._deadline != math.inf and self._deadline <= current_clock().now()
        if late or self._cancelled:
            self._cancelled = epoch[0]
        if self._cancelled or self._hides:
            self._catch_up()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if self._stage == "abandoned":
            self._stage = "closed"
            return False
        left = self._leave(error, self._check_exit())
        if left is None and self._fails and self._caught:
            raise TimeoutError(
                "the block was cancelled by its fail_after() or fail_at()"
            ) from error
        if left is None or left is error:
            return left is not error
        try:
            reraise(left)
        finally:
            del left

    @property
    def deadline(self) -> float:
        """When it cancels itself. It may be changed at any time."""
        if self._timeout is not None:
            return current_clock().now() + self._timeout
        return self._deadline

    @deadline.setter
    def deadline(self, deadline: float) -> None:
        self._check_thread()
        self._deadline, self._timeout = check_time(deadline, "a deadline", signed=True), None
        if self._fiber is None:
            return
        if (runner := runner_of(self._fiber)) is not None:
            # Called only to set the timers of all the fiber's scopes.
            latest_cancellation(self._fiber, self._fiber.scope, runner.engine)
            self._arm(runner.engine)
            runner.engine.request_turn()
        else:
            for scope in scopes_of(self._fiber):  # the next task to wait here arms them again
                scope._disarm()

    @property
    def shield(self) -> bool:
        """Whether outer cancellation is hidden from the block. It may be changed at any time."""
        return self._hides == EVERY_EPOCH

    @shield.setter
    def shield(self, shield: bool) -> None:
        self._check_thread()
        self._hides = EVERY_EPOCH if shield else 0
        self._propagate()

    @property
    def cancel_called(self) -> bool:
        """Whether `cancel` has been called, or the deadline has passed."""
        clock = self._engine.clock if self._engine else current_clock()
        # Only its own thread may cancel it, and a closed scope's deadline no longer counts.
        here = self._fiber is not None and self._fiber.thread.ident == thread_ident()
        if (here or self._stage == "unused") and self._deadline <= clock.now():
            self.cancel()
        return bool(self._cancelled)

    @property
    def cancelled_caught(self) -> bool:
        """Whether its exit absorbed a `Cancelled`."""
        return self._caught

    def cancel(self, reason: str | None = None) -> None:
        """Cancel it, for good. This never waits, and may come before the block is entered."""
        if not self._cancelled:
            self._cancel_in(epoch[0])
            self._reason = reason

    def _cancel_as_owner(self) -> None:
        """Cancel it on behalf of its nursery.

        If an outer scope is cancelled, reuse that epoch, so that awaited clean-ups are not ended.
        """
        if not self._cancelled:
            around = 0 if self._fiber is None else latest_cancellation(self._fiber, self)
            self._cancel_in(around or epoch[0])

    def _cancel_in(self, when: int) -> None:
        """Cancel it in the epoch `when`. A later epoch than before also ends awaited clean-ups."""
        self._check_thread()
        self._cancelled = when
        if self._timer is not None:
            self._timer.cancel()
        self._propagate()

    def _hide_earlier(self) -> None:
        """Shield the block from the cancellations so far, and from no later one."""
        self._hides = end_epoch()
        self._propagate()

    def _call_at_close(self, hook: Callable[[CancelScope], None]) -> None:
        self._at_close += (hook,)

    def _check_thread(self) -> None:
        if self._fiber is not None and self._fiber.thread.ident != thread_ident():
            raise wrong_thread("change a cancel scope")

    def _seen_inside(self, outer: int) -> int:
        """Return the latest cancellation inside this scope, given the latest around it."""
        return outer if outer > self._hides and outer > self._cancelled else self._cancelled

    def _catch_up(self) -> bool:
        """Recompute `_latest` and `_hidden` from the outer scope's. Tell whether they changed."""
        outer, before = self._outer, (self._latest, self._hidden)
        self._latest = self._seen_inside(outer._latest if outer else 0)
        self._hidden = max(self._hides, outer._hidden if outer else 0)
        return (self._latest, self._hidden) != before

    def _propagate(self) -> None:
        """Tell the scopes, tasks and waits inside it that its cancellation or shield changed."""
        if self._fiber is not None and self._catch_up():
            scope = self._inner
            while scope is not None and scope._catch_up():
                scope = scope._inner
            if (runner := runner_of(self._fiber)) is not None:
                latest = latest_cancellation(self._fiber, self)
                children = self._tell_group(latest)
                children += _propagate_inwards(runner, self._fiber, self._inner, latest)
                propagate(*children)

    def _tell_group(self, latest: int) -> list[Runner]:
        """Update the cancellation of its nursery's group. Return the tasks that have to be told."""
        if self._group is None or self._group.cancelled == latest:
            return []
        self._group.cancelled = latest
        return self._group.runners()

    def _arm_outwards(self, engine: Engine) -> None:
        """Set timers on `engine` for this deadline and the outer ones on the same fiber."""
        scope: CancelScope | None = self
        while scope is not None and scope._engine is not engine:
            scope._arm(engine)
            scope = scope._outer

    def _arm(self, engine: Engine) -> None:
        self._disarm()
        self._engine = engine
        if self._deadline != math.inf and not self._cancelled:
            if self._deadline <= engine.now():
                self.cancel()
            else:
                self._timer = engine.timers.add(self._deadline, self.cancel)

    def _disarm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._engine = self._timer = None

    def _check_exit(self) -> Fiber:
        """Return its fiber, after checking that it is open and that this fiber is running."""
        if self._fiber is None:
            raise CoroutineError("this block is not open; use it once, in a `with` statement")
        if self._fiber is not running():
            raise CoroutineError(
                "a cancel scope or nursery must be left by the task or coroutine that entered "
                "it; keep its `with` block in one function"
            )
        return self._fiber

    def _leave(self, error: BaseException | None, fiber: Fiber) -> BaseException | None:
        """Close it, and return `error` without any cancellation that it absorbs."""
        if fiber.scope is not self and fiber.scope is not None:
            error = fiber.scope._abandon(self, error, "an outer scope was left")
        # The outermost cancelled scope that the block can see takes the cancellation.
        if self._cancelled and latest_cancellation(fiber, self._outer) <= self._hides:
            runner = runner_of(fiber)
            proxy = None if runner is None else runner.proxy
            taken = proxy is not None and proxy.takes_back(error, self._cancelled)
            rest = None if taken or error is None else without_cancelled(error)
            self._caught = rest is not error
            error = rest
        fiber.scope = self._outer
        try:
            self._close("closed")
        except BaseException as interrupt:
            if error is not None and interrupt.__cause__ is None:
                set_cause(interrupt, without_cancelled(error))
            raise
        return error

    def _close(self, stage: Stage) -> None:
        self._stage = stage
        self._disarm()
        hooks, self._at_close = self._at_close, ()
        if self._outer is not None:
            self._outer._inner = None
        self._fiber = self._outer = self._outermost = self._group = self._on_abandon = None
        for hook in hooks:
            hook(self)

    def _abandon(
        self, outer: CancelScope | None, error: BaseException | None, event: str
    ) -> BaseException:
        """Cancel and close the scopes from this innermost one out to, but not including, `outer`.

        They were still open at `event`. Return the error that says so, with `error` as its context.
        """
        fiber = self._fiber
        assert fiber is not None
        scope: CancelScope | None
        while (scope := fiber.scope) is not None and scope is not outer:
            fiber.scope = scope._outer
            scope._cancelled = epoch[0]
            if scope._on_abandon is not None:
                scope._on_abandon()
            scope._close("abandoned")
        misnested = CoroutineError(
            f"{event} while a cancel scope or nursery inside it was still open; nest them with "
            "`with`, and do not keep one open across a native generator's yield"
        )
        misnested.__context__ = error
        return misnested


def scopes_of(fiber: Fiber) -> Iterator[CancelScope]:
    """Yield the scopes that are open on one fiber, innermost first."""
    scope: CancelScope | None = fiber.scope
    while scope is not None:
        yield scope
        scope = scope._outer


def propagate(*runners: Runner) -> None:
    """Carry a change of cancellation down from these tasks, and end the waits that it reaches."""
    work = deque(runners)  # in place of recursion, since nurseries may nest to any depth
    while work:
        runner = work.popleft()
        latest = runner.cancelled = max(runner.task._cancel_called, runner.group.cancelled)
        work += _propagate_inwards(runner, runner._fiber, _outermost(runner._fiber), latest)


def _propagate_inwards(
    runner: Runner, link: Fiber, scope: CancelScope | None, latest: int
) -> list[Runner]:
    """Carry a change through one task, from `scope` on `link` in to the task's wait.

    Stop at a scope that hides the change. Return the child tasks that have to be told in turn.
    """
    children: list[Runner] = []
    if runner.engine.inherited:
        return children
    while True:
        while scope is not None:
            if scope._hides == EVERY_EPOCH or scope._cancelled == epoch[0]:
                return children
            latest = scope._seen_inside(latest)
            children += scope._tell_group(latest)
            scope = scope._inner
        if link.child is None or link.child.runner is not None:
            break
        link = link.child
        scope = _outermost(link)
    if latest and runner.waiter is not None:
        runner.waiter.cancel(latest)
    return children


def _outermost(fiber: Fiber) -> CancelScope | None:
    scope: CancelScope | None = fiber.scope
    return None if scope is None else scope._outermost


def move_on_at(deadline: float, *, shield: bool = False) -> CancelScope:
    """Return a scope that is cancelled at `deadline`, and then ends quietly."""
    return CancelScope(deadline=deadline, shield=shield)


def move_on_after(seconds: float, *, shield: bool = False) -> CancelScope:
    """Return a scope that is cancelled `seconds` after it is entered, and then ends quietly."""
    scope = CancelScope(shield=shield)
    scope._timeout = check_time(seconds, "a time-out")
    return scope


# Type checkers take a CancelScope to swallow errors, and would want a `return` after the block.
def fail_at(deadline: float, *, shield: bool = False) -> AbstractContextManager[CancelScope]:
    """Like `move_on_at`, but raise `TimeoutError` if the block is cut short."""
    scope = move_on_at(deadline, shield=shield)
    scope._fails = True
    return scope


def fail_after(seconds: float, *, shield: bool = False) -> AbstractContextManager[CancelScope]:
    """Like `move_on_after`, but raise `TimeoutError` if the block is cut short."""
    scope = move_on_after(seconds, shield=shield)
    scope._fails = True
    return scope
