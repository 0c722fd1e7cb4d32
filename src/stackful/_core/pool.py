"""The greenlets that bodies run on: their birth, their main loop and their reuse.

A greenlet keeps for life the recursion depth and the place on the C stack of whoever first
switched to it. So each is started by a launcher that sits near the thread's own code, and
nesting costs neither.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Final
from weakref import getweakrefcount

from greenlet import getcurrent, greenlet

from .errors import user_traceback
from .fiber import DONE, Fiber
from .message import RAISE, RETURN, Signal
from .twin import speedups

MAX_IDLE: Final = 128


class Stack(greenlet):
    """A greenlet that runs one body after another."""

    __slots__ = ("_stackful_fiber", "cohort")

    _stackful_fiber: Fiber
    cohort: object  # its launcher, or the collection that it was born in


class Pool:
    """One thread's idle stacks, and the launcher that makes more."""

    __slots__ = ("depth", "idle", "launcher", "launching", "lobby", "main")

    def __init__(self, main: greenlet, lobby: Fiber) -> None:
        self.main = main
        self.lobby = lobby  # the fiber of a stack with no body: finalisers may run there too
        self.idle: list[Stack] = []
        self.launcher: greenlet | None = None
        self.launching = False
        self.depth = 0  # frames under the launcher, counted from the caller of `rebase`

    def rebase(self) -> None:
        """Start afresh from here, if here is shallower than where the launcher was born."""
        depth = _count_frames(sys._getframe(1))
        ancestor = getcurrent().parent
        while ancestor is not None:
            depth += _count_frames(ancestor.gr_frame)
            ancestor = ancestor.parent
        if not self.launching and (depth < self.depth or not self.launcher):
            self.clear()
            self.depth = depth

    def refill(self) -> None:
        """Add one idle stack."""
        if self.launching:  # a finaliser or signal handler, in the middle of a launch
            self.idle.append(self.bear(None))
            return
        here = getcurrent()
        if not self.launcher:
            self.launcher = greenlet(self._launch)
        launcher = self.launcher
        try:
            self.launching = True
            launcher.parent = here  # so an error that kills it arrives here as well
            launcher.switch()
        finally:
            self.launching = False
            launcher.parent = self.main

    def _launch(self) -> None:
        launcher: Any = getcurrent()
        while True:
            self.idle.append(self.bear(launcher))
            launcher.parent.switch()

    def bear(self, cohort: object) -> Stack:
        """Start a stack from the running greenlet, and return it idle."""
        stack = Stack(_serve)
        stack._stackful_fiber = self.lobby
        stack.cohort = cohort
        stack.switch(self)
        stack.parent = self.main
        return stack

    def clear(self) -> None:
        """End the launcher and the idle stacks."""
        doomed: list[greenlet | None] = [self.launcher, *self.idle]
        self.launcher, self.idle[:] = None, ()
        for parked in filter(None, doomed):
            parked.parent = getcurrent()
            parked.throw()


def _count_frames(frame: FrameType | None) -> int:
    count = 0
    while frame is not None:
        count += 1
        frame = frame.f_back
    return count


def call_body(fiber: Fiber) -> Any:
    """Call the body with its arguments."""
    if fiber.names is None:
        return fiber.fn(*fiber.args)
    split = len(fiber.args) - len(fiber.names)
    return fiber.fn(*fiber.args[:split], **dict(zip(fiber.names, fiber.args[split:], strict=True)))


_call: Callable[[Fiber], Any] = speedups.call_body if speedups else call_body


def failure(error: BaseException) -> Signal:
    """Wrap what a body raised, leaving the frames that called it out of its traceback."""
    return Signal(RAISE, BaseException.with_traceback(error, user_traceback(error)))


def _serve(pool: Pool) -> None:
    """Run bodies until the pool has no room for this stack."""
    stack: Any = getcurrent()
    lobby = pool.lobby
    back: Any = stack.parent
    outcome: Any = None
    while True:
        try:
            while True:
                fiber = stack._stackful_fiber
                if fiber is not lobby:
                    if outcome is None:
                        try:
                            outcome = Signal(RETURN, _call(fiber))
                        except BaseException as error:
                            outcome = failure(error)
                    message = fiber.conclude(outcome)
                    stack.gr_context = fiber.context = None
                    # Libraries such as gevent key their own state on the greenlet.
                    reusable = not (stack.__dict__ or getweakrefcount(stack))
                    reusable &= stack.cohort is pool.launcher and len(pool.idle) < MAX_IDLE
                    if not reusable:
                        reusable = not _bequeath(stack, fiber.back)
                    live, parent, back = fiber.home.live, fiber.parent, fiber.back
                    pooled = [stack]
                    # No call from here to the switch: control-C cannot land half-way.
                    fiber.state = DONE
                    if fiber in live:
                        del live[fiber]
                    fiber.owner = fiber.stack = fiber.parent = fiber.back = parent.child = None
                    stack._stackful_fiber = lobby
                    parent.inbox = message
                    fiber = parent = message = outcome = None
                    if not reusable:
                        return
                    pool.idle += pooled
                back.switch()
                back = stack.parent
        except BaseException as interrupt:
            if stack._stackful_fiber is lobby:
                raise
            if outcome is not None and outcome.kind is RAISE:
                interrupt.__context__ = outcome.payload
            outcome = Signal(RAISE, interrupt)


def _bequeath(stack: Stack, heir: greenlet) -> bool:
    """Arrange for the stack's death to wake `heir`, unless that descends from it."""
    try:
        stack.parent = heir
    except ValueError:
        return False
    return True
