"""A greenlet as the core sees it, and the calls that leave one for another."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple

import greenlet

from .c import speedups

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Ts = TypeVarTuple("Ts")

if TYPE_CHECKING:
    from .fiber import Fiber

    class Stack(greenlet.greenlet):
        """A greenlet, which names the fiber that runs on it."""

        _stackful_fiber: Fiber

    def getcurrent() -> Stack: ...

else:
    Stack = greenlet.greenlet  # greenlet switches its own type faster than a subclass
    getcurrent = greenlet.getcurrent

if sys.version_info >= (3, 15):
    # When tracing starts, CPython prepares only the code that is running, which leaves out parked
    # stacks, and 3.15 then crashes at an exception in one. After this all code is prepared.
    sys.monitoring.restart_events()

# To a fiber that is being resumed, to the resumer, and to a fiber that takes the caller's place.
# Only the C twin tells them apart, to show each body the exception that its resumer handles.
switch_in: Callable[[Stack], Any]
switch_out: Callable[[Stack], Any]
switch_across: Callable[[Stack], Any]

if TYPE_CHECKING or speedups is None:
    switch_in = switch_out = switch_across = Stack.switch

    def sheltered(fn: F, /) -> F:
        """Return a function that switches, which the C twin makes safe inside a deallocation."""
        return fn

    further_down = sheltered  # the C twin's leaves a gap in the C stack before the call

    def parked_frame(fiber: Fiber, /) -> FrameType | None:
        """Return the innermost frame of a stack whose frames the C twin hid from greenlet."""
        return None

    def lend_exception(fiber: Fiber, error: BaseException | None, /) -> None:
        """Say what a body on another thread sees as handled. That takes the C twin."""

    def hiding_own_exception(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
        """Call a function. With the C twin it sees only what the body's resumers handle."""
        return fn(*args)

    own_exception = sys.exception  # what the running body handles, apart from its resumers

else:
    switch_in, switch_out = speedups.switch_in, speedups.switch_out
    switch_across = speedups.switch_across
    sheltered = partial(partial, speedups.sheltered)
    further_down = partial(partial, speedups.further_down)
    parked_frame, lend_exception = speedups.parked_frame, speedups.lend_exception
    own_exception, hiding_own_exception = speedups.own_exception, speedups.hiding_own_exception


def switched_by_stackful() -> Iterator[None]:
    """Lend a frame to the C twin, which shows greenlet that in place of a parked stack's own."""
    yield
