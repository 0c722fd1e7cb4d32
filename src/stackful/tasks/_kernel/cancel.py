"""Cancel scopes: cancellation, deadlines and shields."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Self

from ..._base import CoroutineError, reraise, thread_ident, uninterruptible
from ..._core import Fiber, running
from .bridge import takes_back
from .clock import Timer, check_time
from .current import current_clock
from .engine import Engine, wrong_thread
from .errors import without_cancelled
from .runner import Group
from .spreading import is_cancelled, refresh_inside, runner_of, scopes_of

if TYPE_CHECKING:
    from .plain import PlainEngine


class Stage(enum.Enum):
    """Where a scope is in its life."""

    UNUSED = "unused"
    OPEN = "open"
    ABANDONED = "abandoned"  # closed from outside, so its own exit has nothing left to do
    CLOSED = "closed"


UNUSED, OPEN, ABANDONED, CLOSED = Stage


@uninterruptible
class CancelScope:
    """A `with` block in which, once it is cancelled, every wait raises `Cancelled`.

    The scope absorbs that exception on exit. It belongs to the coroutine that opened it: while
    a generator is suspended, its scopes do not touch its resumer.

    :param deadline: When it cancels itself, on the clock of `current_time`.
    :param shield: Hide the cancellation of outer scopes from the block.
    """

    __slots__ = (
        "_cancelled", "_caught", "_deadline", "_engine", "_fails", "_fiber", "_group", "_held",
        "_inner", "_on_abandon", "_outer", "_outermost", "_reason", "_shield", "_stage", "_timeout",
        "_timer", "_verdict",
    )  # fmt: skip

    def __init__(self, *, deadline: float = math.inf, shield: bool = False) -> None:
        self._deadline = check_time(deadline, "a deadline", signed=True)
        self._timeout: float | None = None  # becomes the deadline on entry
        self._shield = bool(shield)
        self._fails = False
        self._stage = UNUSED
        self._cancelled = self._caught = False
        self._reason: str | None = None
        self._fiber: Fiber | None = None  # set while it is open
        self._outer: CancelScope | None = None  # these three are on the same fiber
        self._inner: CancelScope | None = None
        self._outermost: CancelScope | None = None
        # Whether the block is cancelled; None if no scope on this fiber is cancelled or shielded.
        self._verdict: bool | None = None
        self._engine: Engine | None = None  # it has been given this deadline, and the outer ones
        self._timer: Timer | None = None
        self._group: Group | None = None  # a nursery's tasks
        self._on_abandon: Callable[[Fiber], None] | None = None
        self._held: tuple[PlainEngine, ...] = ()  # loops that plain code started under it

    def __repr__(self) -> str:
        facts = [self._stage.value]
        facts += ["shielded"] * self._shield + ["cancelled"] * self._cancelled
        facts += [repr(self._reason)] * (self._reason is not None)
        return f"<CancelScope {', '.join(facts)}>"

    def __enter__(self) -> Self:
        if self._stage is not UNUSED:
            raise CoroutineError("a cancel scope can be entered only once; make a new one")
        self._stage = OPEN
        if self._timeout is not None:
            self._deadline, self._timeout = current_clock().now() + self._timeout, None
        fiber = self._fiber = running()
        outer = self._outer = fiber.scope
        fiber.scope = self._outermost = self
        if outer is not None:
            outer._inner, self._outermost, self._verdict = self, outer._outermost, outer._verdict
        if self._deadline != math.inf and self._deadline <= current_clock().now():
            self._cancelled = True
        if self._cancelled or self._shield:
            self._verdict = self._cancelled
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if self._stage is ABANDONED:
            self._stage = CLOSED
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
            is_cancelled(self._fiber, self._fiber.scope, runner.engine)  # arms all the fiber's
            self._arm(runner.engine)
            runner.engine.rouse()
        else:
            for scope in scopes_of(self._fiber):  # the next task to wait here arms them again
                scope._disarm()

    @property
    def shield(self) -> bool:
        """Whether outer cancellation is hidden from the block. It may be changed at any time."""
        return self._shield

    @shield.setter
    def shield(self, shield: bool) -> None:
        self._check_thread()
        self._shield = bool(shield)
        self._refresh()

    @property
    def cancel_called(self) -> bool:
        """Whether `cancel` has been called, or the deadline has passed."""
        clock = self._engine.clock if self._engine else current_clock()
        here = self._fiber.thread.ident == thread_ident() if self._fiber else self._stage is UNUSED
        if here and self._deadline <= clock.now():
            self.cancel()
        return self._cancelled

    @property
    def cancelled_caught(self) -> bool:
        """Whether its exit absorbed a `Cancelled`."""
        return self._caught

    def cancel(self, reason: str | None = None) -> None:
        """Cancel it, for good. This never waits, and may come before the block is entered."""
        if not self._cancelled:
            self._check_thread()
            self._cancelled, self._reason = True, reason
            if self._timer is not None:
                self._timer.pop()
            self._refresh()

    def _check_thread(self) -> None:
        if self._fiber is not None and self._fiber.thread.ident != thread_ident():
            raise wrong_thread("change a cancel scope")

    def _judge(self) -> bool | None:
        if self._cancelled or self._shield:
            return self._cancelled
        return None if self._outer is None else self._outer._verdict

    def _refresh(self) -> None:
        """Pass a change of its own on to the scopes, tasks and waits inside it."""
        if self._fiber is not None and self._judge() is not self._verdict:
            scope: CancelScope | None = self
            while scope is not None and (verdict := scope._judge()) is not scope._verdict:
                scope._verdict, scope = verdict, scope._inner
            refresh_inside(self, self._fiber)

    def _arm_outwards(self, engine: Engine) -> None:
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
            self._timer.pop()
        self._engine = self._timer = None

    def _check_exit(self) -> Fiber:
        if self._fiber is None:
            raise CoroutineError("this block is not open; use it once, in a `with` statement")
        if self._fiber is not running():
            raise CoroutineError(
                "a cancel scope or nursery must be left by the task or coroutine that entered "
                "it; keep its `with` block in one function"
            )
        return self._fiber

    def _leave(self, error: BaseException | None, fiber: Fiber) -> BaseException | None:
        """Close it, and return what is left of `error`."""
        if fiber.scope is not self and fiber.scope is not None:
            error = fiber.scope._abandon(self, error, "an outer scope was left")
        if error is not None and self._absorbs(fiber):
            rest = None if takes_back(runner_of(fiber), error) else without_cancelled(error)
            self._caught, error = rest is not error, rest
        fiber.scope = self._outer
        try:
            self._close(CLOSED)
        except BaseException as interrupt:
            if error is not None and interrupt.__cause__ is None:
                interrupt.__cause__ = without_cancelled(error)
            raise
        return error

    def _absorbs(self, fiber: Fiber) -> bool:
        """The outermost cancelled scope that the block can see takes the `Cancelled`."""
        return self._cancelled and (self._shield or not is_cancelled(fiber, self._outer))

    def _close(self, stage: Stage) -> None:
        self._stage = stage
        self._disarm()
        held, self._held = self._held, ()
        if self._outer is not None:
            self._outer._inner = None
        self._fiber = self._outer = self._outermost = self._group = self._on_abandon = None
        for engine in held:
            engine.release(self)

    def _abandon(
        self, outer: CancelScope | None, error: BaseException | None, event: str
    ) -> BaseException:
        """Cancel and detach the scopes from this one out to `outer`, and make the error for it."""
        scope: CancelScope | None = self
        while scope is not None and scope is not outer:
            assert scope._fiber is not None
            scope._fiber.scope = scope._outer
            scope._cancelled = True
            if scope._on_abandon is not None:
                scope._on_abandon(scope._fiber)
            following = scope._outer
            scope._close(ABANDONED)
            scope = following
        misnested = CoroutineError(
            f"{event} while a cancel scope or nursery inside it was still open; nest them with "
            "`with`, and do not keep one open across a native generator's yield"
        )
        misnested.__context__ = error
        return misnested


def groups_of(fiber: Fiber) -> list[Group]:
    """Return the groups of the nurseries that are open on a fiber."""
    return [group for scope in scopes_of(fiber) if (group := scope._group) is not None]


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
