"""The greenlets that bodies run on: their birth, their main loop and their reuse.

A greenlet keeps for life the recursion depth and the place on the C stack of whoever first
switched to it. So each is started by a launcher that sits near the thread's own code, and
nesting costs neither.
"""

import sys
from collections.abc import Callable
from sys import getrefcount
from typing import Any, Final, cast
from weakref import getweakrefcount

from ..._base import NOTHING, keep_context, uninterruptible
from ..c import accelerated, speedups
from ..fiber import DONE, Fiber, Stack, Switch, Unset, getcurrent
from ..stack import (
    LEAVE_JIT,
    RESETS_DEPTH,
    further_down,
    safe_to_switch,
    switch_stacks,
    with_whole_limit,
)
from .body import call_body, conclude
from .collector import current_collection

MAX_IDLE: Final = 128
# Scheduled fibers come in bursts, and to make and free a stack takes longer than a short one's
# whole life. So more of theirs stay, and the scheduler frees those bit by bit: see `Pool.shrink`.
MAX_IDLE_AFTER_SCHEDULED: Final = 8192
_BATCH: Final = 32  # the most stacks that are made, or freed, at one time
_UNKNOWN: Final = 1 << 30  # as `Pool.depth`: there is no launcher, so any caller is shallower
_HEADROOM: Final = 16  # frames that a stack must have to spare, or it could not end a body
# The references to a running stack: its `Switch`, its fiber, greenlet itself, and `getrefcount`.
_OWN_REFERENCES: Final = 4
_ATTEMPTS: Final = 4  # tries at ending a body, when control-C keeps interrupting


@uninterruptible
class Pool:
    """One thread's idle stacks, and the launcher that makes more."""

    __slots__ = (
        "_wanted", "courier", "dead", "depth", "doomed", "idle", "idle_fiber", "launcher", "limit",
        "main",
    )  # fmt: skip

    def __init__(self, main: Stack, idle_fiber: Fiber) -> None:
        self.main = main
        self.idle_fiber = idle_fiber  # stands for a stack with no body, where finalisers may run
        idle_fiber.inbox = NOTHING  # such a stack is always in the middle of a switch
        self.idle: list[Switch] = []
        self.launcher: Stack | None = None
        # During a launch, a greenlet that does nothing but end, and so wakes its parent. If the
        # launcher switched back by itself, its parked frame would keep the caller alive.
        self.courier: Stack | Unset = None
        self._wanted = 1  # how many stacks this launch is to make
        self.doomed: Stack | None = None  # has been taken out of `idle`, and is being ended
        self.dead: Stack | None = None  # the last stack that ended with a pooled parent
        self.depth = _UNKNOWN  # frames under `stacks_for`, when the launcher was born ...
        self.limit = 0  # ... and the recursion limit then

    def stacks_for(self, me: Fiber) -> list[Switch]:
        """Return the idle stacks, with at least one. `me` is the running fiber."""
        if me.switch_to is None:  # it is the thread's own code, and may be shallower than ever
            try:
                sys._getframe(self.depth)
            except ValueError:
                self._move_launcher_up()
        while not self.idle:  # not a method of its own, whose frame every body would inherit
            if self.courier is not None:  # a finaliser or signal handler, during a launch
                self.start_stacks(1, self.idle)
                continue
            here = getcurrent()
            if self.launcher:
                launcher = self.launcher
                wake_launcher = safe_to_switch(launcher.switch)
            else:
                # Raise any RecursionError here. From inside the launcher it would crash a build
                # of greenlet that has assertions.
                _descend(_HEADROOM + 4)
                launcher = self.launcher = Stack(with_whole_limit(self._launch))
                self.limit = sys.getrecursionlimit()
                # A switch copies whatever the resumer has on the C stack below the launcher.
                wake_launcher = further_down(launcher.switch)
            self._wanted = min(1 + len(me.thread.live) // 4, _BATCH)
            courier = Stack(int)
            try:
                self.courier = courier
                launcher.parent = here  # so an error that kills it arrives here as well
                wake_launcher()
            finally:
                self.courier = None
                launcher.parent = courier.parent = self.main
                if not launcher:
                    self.depth = _UNKNOWN
        return self.idle

    def _move_launcher_up(self) -> None:
        """Drop the launcher and its stacks, if the caller is shallower than the launcher is."""
        depth = 0
        stack: Any = getcurrent()
        while stack is not None:  # a greenlet's depth includes that of its parents
            frame = sys._getframe(2) if stack is getcurrent() else stack.gr_frame
            while frame is not None:
                depth += 1
                frame = frame.f_back
            stack = stack.parent
        if self.courier is None and depth < self.depth:
            self.clear()
            self.depth = depth

    def _launch(self) -> None:
        """Be the launcher: start some stacks each time that `stacks_for` switches here."""
        while True:
            self.start_stacks(self._wanted, self.idle)
            safe_to_switch(self.courier.switch)()

    def start_stacks(self, count: int, idle: list[Switch]) -> list[Switch]:
        """Start stacks from the running greenlet, add them to `idle`, and return that."""
        _descend(_HEADROOM)
        for _ in range(count):
            stack = Stack(_serve)
            stack._stackful_fiber = self.idle_fiber
            safe_to_switch(stack.switch)(retire, self)
            stack.parent = self.main
            idle.append(cast(Switch, stack.switch))
            del stack  # a finaliser may run a body on it, and `is_clean` would count this
        return idle

    def shrink(self) -> None:
        """End a few of the stacks that are idle beyond `MAX_IDLE`, those longest unused first."""
        if (count := min(len(self.idle) - MAX_IDLE, _BATCH)) > 0 and not current_collection():
            doomed = [each.__self__ for each in self.idle[:count]]
            del self.idle[:count]
            self._end(doomed)

    def clear(self) -> None:
        """End the launcher and the idle stacks."""
        doomed = [each.__self__ for each in self.idle]
        if self.launcher:
            doomed.insert(0, self.launcher)
        self.launcher = None
        self.idle.clear()
        self._end(doomed)

    def _end(self, doomed: list[Stack]) -> None:
        # Without the C twin they may lie deeper than the present limit, and 3.11 would abort.
        limit = sys.getrecursionlimit()
        may_be_too_deep = limit < self.limit and not RESETS_DEPTH
        try:
            if may_be_too_deep:
                sys.setrecursionlimit(self.limit)
            for parked in doomed:
                if parked and _wake_at_death(parked, getcurrent()):
                    self.doomed = parked
                    safe_to_switch(parked.throw)()
                    parked.parent = self.main  # or a fiber's `launcher` would keep the caller alive
        finally:
            self.doomed = None
            if may_be_too_deep:
                sys.setrecursionlimit(limit)


@uninterruptible
def serve(retire: Callable[[Pool], bool], pool: Pool) -> None:
    """Run one body after another, leaving each one's `result` or `failure` for `retire`.

    Neither this nor `retire` keeps its own stack in a variable, where `is_clean` would count it.
    """
    attempts = 0

    # A function of its own, since some CPythons leave the last jump of a loop outside its `try`.
    def run_bodies() -> None:
        nonlocal attempts
        while retire(pool):
            attempts = 0
            job = _job()
            try:
                job.result = call_body(job)
            except BaseException as error:
                job.failure = error
            del job

    while True:
        try:
            return run_bodies()
        except BaseException as interrupt:
            attempts += 1
            if getcurrent()._stackful_fiber is pool.idle_fiber or attempts == _ATTEMPTS:
                raise
            keep_context(interrupt, _job().failure)
            _job().failure = interrupt


@uninterruptible
def _job() -> Fiber:
    """Return what holds the running stack's call: its fiber or, for `@deep`, an `OuterStack`."""
    fiber = getcurrent()._stackful_fiber
    return fiber.outer or fiber


_serve: Callable[..., None] = speedups.serve if speedups else serve


@uninterruptible
def retire(pool: Pool) -> bool:
    """End the running stack's job, and wait for another. Return False if the stack is to end.

    If control-C interrupts this, it is called again.
    """
    fiber = getcurrent()._stackful_fiber
    switch_back: Callable[[], Any] | None
    if fiber is pool.idle_fiber:  # newly born
        switch_back = cast(Stack, getcurrent().parent).switch
    elif fiber.outer is None:
        switch_back = _end_fiber(fiber, pool)
    else:
        switch_back = _leave_further_stack(fiber, fiber.outer, pool)
    del fiber
    if switch_back is None:
        return False
    if LEAVE_JIT:
        try:
            raise LookupError
        except LookupError:
            pass
    try:
        value = switch_stacks(switch_back) if accelerated else switch_back()
        return getcurrent()._stackful_fiber is not pool.idle_fiber or stay_idle(pool, value, None)
    except BaseException as error:
        return stay_idle(pool, None, error)


@uninterruptible
def _end_fiber(fiber: Fiber, pool: Pool) -> Callable[[], Any] | None:
    """Finish the running fiber. Return the switch to its resumer, or None as `_plan_exit` does."""
    message = conclude(fiber)
    fiber.inbox = NOTHING
    fiber.stack.gr_context = fiber.context = None
    live, parent = fiber.thread.live, fiber.parent
    switch_back, pooled = _plan_exit(fiber, pool, parent, fiber.resumer_stack)
    # No call from here to the switch: control-C cannot land half-way.
    fiber.state = DONE
    if fiber in live:
        del live[fiber]
    parent.inbox = message
    fiber.stack._stackful_fiber = pool.idle_fiber
    fiber.handle_ref = fiber.stack = fiber.switch_to = None
    fiber.parent = fiber.resumer_stack = parent.child = None
    pool.idle += pooled
    return switch_back


@uninterruptible
def _leave_further_stack(fiber: Fiber, outer: Fiber, pool: Pool) -> Callable[[], Any] | None:
    """Move the fiber back to the stack that `@deep` had it leave. Return as `_end_fiber` does."""
    switch_back, pooled = _plan_exit(fiber, pool, outer, outer.stack)
    # No call from here to the switch. A new resumer may have lent another context meanwhile.
    outer.stack.gr_context, fiber.stack.gr_context = fiber.stack.gr_context, None
    fiber.stack._stackful_fiber = pool.idle_fiber
    # A root must not refer to its first greenlet, which refers to the root: that would be a cycle.
    fiber.stack = outer.stack if fiber.handle_type or outer.outer else None
    fiber.switch_to = outer.switch_to
    fiber.launcher = outer.launcher
    fiber.outer = outer.outer
    outer.inbox = None
    pool.idle += pooled
    return switch_back


@uninterruptible
def _plan_exit(
    fiber: Fiber, pool: Pool, heir: Fiber, heirs_stack: Stack
) -> tuple[Callable[[], Any] | None, tuple[Switch, ...]]:
    """Decide whether the running stack is reused or ends, as it wakes `heir`, the next to run.

    Returns two things: the switch that wakes `heir`, or None if the end of this greenlet will wake
    it; and a tuple of the stacks to add to the pool, which is this one or none.
    """
    if pool.dead is not None and pool.dead.dead:
        # A dead stack's link to its parent would make `is_clean` fail for the parent. And greenlet
        # frees dead parents by recursion, so no long line of them may form.
        pool.dead.parent, pool.dead = pool.main, None
    most = MAX_IDLE_AFTER_SCHEDULED if fiber.scheduled else MAX_IDLE
    wanted = pool.launcher and fiber.launcher is pool.launcher and len(pool.idle) < most
    reusable = wanted and is_clean(fiber)
    if not reusable and _wake_at_death(fiber.stack, heirs_stack):
        if heir.switch_to is not None:
            pool.dead = fiber.stack
        return None, ()
    # One that can neither be reused nor end stays parked, until greenlet ends it as garbage.
    return heir.switch_to or heirs_stack.switch, (fiber.switch_to,) if reusable else ()


@uninterruptible
def stay_idle(pool: Pool, value: Any, error: BaseException | None) -> bool:
    """Deal with a wake-up that brought an idle stack no body. An error ends the stack."""
    try:
        if error is not None:
            raise error
        # A greenlet that an earlier body made ends by waking this one. Pass that on.
        while getcurrent()._stackful_fiber is pool.idle_fiber:
            value = safe_to_switch(cast(Stack, getcurrent().parent).switch)(value)
        return True
    except BaseException:
        if getcurrent() is not pool.doomed:
            pool.idle[:] = [each for each in pool.idle if each.__self__ is not getcurrent()]
        raise
    finally:
        del error  # its traceback owns this frame


@uninterruptible
def is_clean(fiber: Fiber) -> bool:
    """Tell whether the running stack could pass for a new one with the next body.

    Libraries key their own state on the greenlet, or keep it there. And C code can leave an
    exception marked as handled.
    """
    return (
        getrefcount(fiber.stack) == _OWN_REFERENCES
        and not getweakrefcount(fiber.stack)
        and len(fiber.stack.__dict__) == 1
        and fiber.stack.parent is fiber.thread.main
        and sys.exception() is None
    )


@uninterruptible
def _descend(frames: int) -> None:
    """Raise `RecursionError` unless there is room for this many more frames."""
    if frames:
        _descend(frames - 1)


@uninterruptible
def _wake_at_death(stack: Stack, greenlet: Stack) -> bool:
    """Arrange for the stack's death to wake `greenlet`, unless that descends from it."""
    try:
        stack.parent = greenlet
    except ValueError:
        return False
    return True
