"""The greenlets that bodies run on: their birth, their main loop and their reuse.

A greenlet keeps for life the recursion depth and the place on the C stack of whoever first
switched to it. So each is started by a launcher that sits near the thread's own code, and
nesting costs neither.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextvars import Context
from types import CodeType, FrameType
from typing import Any, Final, cast
from weakref import getweakrefcount

from ..._base import NOTHING, uninterruptible
from ..c import speedups
from ..c.guard import set_libraries
from ..fiber import Fiber
from ..message import RETURNED_NONE
from ..record import DONE
from ..stack import Stack, further_down, getcurrent, sheltered
from .body import call_body, conclude

MAX_IDLE: Final = 128
_UNKNOWN: Final = 1 << 30
_HEADROOM: Final = 12  # frames that a stack must have to spare, or it could not end a body
_ATTEMPTS: Final = 4  # to end a body, when control-C keeps interrupting


@uninterruptible
class Pool:
    """One thread's idle stacks, and the launcher that makes more."""

    __slots__ = ("anchor", "dead", "depth", "idle", "idle_fiber", "launcher", "launching", "main")

    def __init__(self, main: Stack, idle_fiber: Fiber) -> None:
        # When a thread has ended, greenlet frees its main greenlet if that has just one reference
        # and gc.get_referrers() cannot find it, as when this is frozen or is being collected.
        # `anchor` is only there to be a second reference.
        self.main = self.anchor = main
        self.idle_fiber = idle_fiber  # of a stack with no body: finalisers may run there too
        idle_fiber.inbox = NOTHING  # such a stack is always on its way to a switch
        self.idle: list[Stack] = []
        self.launcher: Stack | None = None
        self.launching = False
        self.dead: Stack | None = None  # the latest to end with a pooled stack as its parent
        self.depth = _UNKNOWN  # frames under the caller of `rebase`, when the launcher was born

    def rebase(self) -> None:
        """Start afresh from here, if here is shallower than where the launcher was born."""
        depth = _count_frames(sys._getframe(1)) - 1
        ancestor = getcurrent().parent
        while ancestor is not None:
            depth += _count_frames(ancestor.gr_frame)
            ancestor = ancestor.parent
        if not self.launching and depth < self.depth:
            self.clear()
            self.depth = depth

    def refill(self) -> None:
        """Add one idle stack."""
        if self.launching:  # a finaliser or signal handler, in the middle of a launch
            self.idle.append(self.bear())
            return
        here = getcurrent()
        if not self.launcher:
            self.launcher = Stack(self._launch)
        launcher = self.launcher
        try:
            self.launching = True
            launcher.parent = here  # so an error that kills it arrives here as well
            # A switch copies whatever the resumer has on the C stack below the launcher's start.
            launcher.switch() if launcher else further_down(launcher.switch)()
        finally:
            self.launching = False
            launcher.parent = self.main
            if not launcher:
                self.depth = _UNKNOWN

    def _launch(self) -> None:
        launcher = getcurrent()
        while True:
            self.idle.append(self.bear())
            cast(Stack, launcher.parent).switch()

    def bear(self) -> Stack:
        """Start a stack from the running greenlet, and return it idle."""
        stack = Stack(_serve)
        stack._stackful_fiber = self.idle_fiber
        stack.switch(retire, self)
        stack.parent = self.main
        return stack

    def clear(self) -> None:
        """End the launcher and the idle stacks."""
        doomed: list[Stack | None] = [self.launcher, *self.idle]
        self.launcher, self.idle[:] = None, ()
        for parked in filter(None, doomed):
            if _bequeath(parked, getcurrent()):
                sheltered(parked.throw)()


@uninterruptible
def _count_frames(frame: FrameType | None) -> int:
    count = 0
    while frame is not None:
        count += 1
        frame = frame.f_back
    return count


@uninterruptible
def serve(retire: Callable[[Pool, Stack], bool], pool: Pool) -> None:
    """Run one body after another, leaving each one's `result` or `failure` for `retire`."""
    stack = getcurrent()
    attempts = 0

    def run_bodies() -> None:  # apart, since some CPythons leave a loop's last jump outside a try
        nonlocal attempts
        while retire(pool, stack):
            attempts = 0
            try:
                stack._stackful_fiber.result = call_body(stack._stackful_fiber)
            except BaseException as error:
                stack._stackful_fiber.failure = error

    while True:
        try:
            return run_bodies()
        except BaseException as interrupt:
            attempts += 1
            if stack._stackful_fiber is pool.idle_fiber or attempts == _ATTEMPTS:
                raise
            interrupt.__context__ = interrupt.__context__ or stack._stackful_fiber.failure
            stack._stackful_fiber.failure = interrupt


_serve: Callable[..., None] = speedups.serve if speedups else serve


@uninterruptible
def retire(pool: Pool, stack: Stack) -> bool:
    """End the running fiber, and wait for another. Return False if the stack is to end instead.

    If control-C interrupts this, it is called again.
    """
    fiber = stack._stackful_fiber
    if fiber is pool.idle_fiber:  # newly born
        _descend(_HEADROOM)
        back = cast(Stack, stack.parent)
    else:
        has_more_to_do = fiber.ending or fiber.closing or fiber.libraries
        if fiber.result is fiber.failure is None and not has_more_to_do:
            message: Any = RETURNED_NONE  # the commonest end, in brief
            fiber.fn = fiber.args = fiber.divert = fiber.batch = None
        else:
            message = conclude(fiber)
        fiber.inbox = NOTHING
        stack.gr_context = fiber.context = None
        live, parent, back = fiber.thread.live, fiber.parent, fiber.back
        wanted = pool.launcher and fiber.launcher is pool.launcher and len(pool.idle) < MAX_IDLE
        reusable = (wanted and _is_clean(stack)) or not _bequeath(stack, back)
        if not reusable and parent.parent is not None:
            # greenlet frees a line of dead parents by recursion, so none may form.
            if pool.dead is not None and pool.dead.dead:
                pool.dead.parent = pool.main
            pool.dead = stack
        pooled = (stack,)  # made now, as an allocation may start the collector
        # No call from here to the switch: control-C cannot land half-way.
        fiber.state = DONE
        if fiber in live:
            del live[fiber]
        parent.inbox = message
        fiber.owner = fiber.stack = fiber.parent = fiber.back = parent.child = None
        stack._stackful_fiber = pool.idle_fiber
        del fiber, parent, message
        if not reusable:
            return False
        pool.idle += pooled
    try:
        value = back.switch()
        return stack._stackful_fiber is not pool.idle_fiber or stay_idle(pool, stack, value, None)
    except BaseException as error:
        return stay_idle(pool, stack, None, error)


@uninterruptible
def stay_idle(pool: Pool, stack: Stack, value: Any, error: BaseException | None) -> bool:
    """Deal with a wake-up that brought an idle stack no body. An error ends the stack."""
    try:
        if error is not None:
            raise error
        # A greenlet that an earlier body made ends by waking this one. Pass that on.
        while stack._stackful_fiber is pool.idle_fiber:
            value = cast(Stack, stack.parent).switch(value)
        return True
    except BaseException:
        if stack in pool.idle:
            pool.idle.remove(stack)
        raise
    finally:
        del error  # its traceback owns this frame


@uninterruptible
def renew(fiber: Fiber, origin: CodeType | str, context: Context) -> bool:
    """Let the running task's fiber go straight on to another task, if nothing would carry over."""
    if fiber.closing or fiber.divert or fiber.no_waits or not _is_clean(fiber.stack):
        return False
    if fiber.libraries:
        set_libraries(fiber, 0)
    fiber.origin = origin
    fiber.context = fiber.stack.gr_context = context
    return True


@uninterruptible
def _is_clean(stack: Stack) -> bool:
    """Libraries such as gevent key their own state on the greenlet."""
    return len(stack.__dict__) == 1 and not getweakrefcount(stack)


@uninterruptible
def _descend(frames: int) -> None:
    if frames:
        _descend(frames - 1)


@uninterruptible
def _bequeath(stack: Stack, heir: Stack) -> bool:
    """Arrange for the stack's death to wake `heir`, unless that descends from it."""
    try:
        stack.parent = heir
    except ValueError:
        return False
    return True
