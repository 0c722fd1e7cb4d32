"""The calls that leave one stack for another."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Final, cast

import greenlet

from .._base import F, T, Ts
from .c import JIT, speedups
from .fiber import Fiber

if sys.version_info >= (3, 15):
    # When tracing starts, CPython prepares only the code that is running, which leaves out parked
    # stacks, and 3.15 then crashes at an exception in one. This call has it prepare all code.
    sys.monitoring.restart_events()

# CPython frees machine code that no thread is in, and does not know of parked stacks. The C twin
# holds on to that code. The Python twin leaves it before each switch, by raising and catching an
# exception: that ends any machine code, and unlike a call it lets no signal handler run.
LEAVE_JIT: Final = JIT and speedups is None


def _outside_jit(fn: Callable[..., T], /, *args: Any) -> T:
    """Leave the JIT's machine code, and then call `fn`."""
    try:
        raise LookupError
    except LookupError:
        pass
    return fn(*args)


# With the C twin, every switch goes through switch_stacks(switch, me, moved, parked=me), which adds
# the twin's own work to a greenlet's `switch`. `moved` is the fiber that the running `me` has just
# put on the chain or taken off it, and `parked` is where to note this stack's frames. An idle stack
# passes only the `switch`.
switch_stacks: Callable[..., Any] = speedups and speedups.switch_stacks

if TYPE_CHECKING or speedups is None:

    def safe_to_switch(fn: F, /) -> F:
        """Wrap any other function that switches. The C twin makes it safe in a deallocation too."""
        return cast(F, partial(_outside_jit, fn)) if LEAVE_JIT else fn

    further_down = safe_to_switch  # the C twin's also leaves a gap in the C stack before the call

    def lend_exception(fiber: Fiber, error: BaseException | None, /) -> None:
        """Have a body on another thread see `error` as handled. The caller keeps it alive."""

    def hiding_own_exception(fn: Callable[[*Ts], T], /, *args: *Ts) -> T:
        """Call a function. With the C twin it sees only what the body's resumers handle."""
        return fn(*args)

    own_exception = sys.exception  # what the running body handles, apart from its resumers

else:
    safe_to_switch = partial(partial, speedups.safe_to_switch)
    further_down = partial(partial, speedups.further_down)
    lend_exception = speedups.lend_exception
    own_exception, hiding_own_exception = speedups.own_exception, speedups.hiding_own_exception


# A new greenlet inherits the recursion depth of whoever starts it, unless the C twin resets that.
RESETS_DEPTH: Final = bool(speedups and speedups.sees_stacks)


def with_whole_limit(fn: Callable[[], T]) -> Callable[[], T]:
    """Wrap the function of a new greenlet, so that it inherits no depth, if `RESETS_DEPTH`."""
    return partial(speedups.with_whole_limit, fn) if RESETS_DEPTH else fn


def trace_switches(tracer: Callable[[str, tuple[Any, Any]], object]) -> Callable[[], None]:
    """Call `tracer(event, (origin, target))` after each switch of any greenlet of this thread.

    Returns a function that stops the calls. Tracers set before or after this one keep working.
    """

    def both(event: Any, stacks: tuple[Any, Any]) -> None:
        for each in *wanted, *filter(None, [earlier]):
            each(event, stacks)

    def stop() -> None:
        wanted.clear()
        if greenlet.gettrace() is both:
            greenlet.settrace(earlier)

    wanted, earlier = [tracer], greenlet.gettrace()
    greenlet.settrace(both)
    return stop


def switched_by_stackful() -> Iterator[None]:
    """Lend a frame to the C twin, which shows greenlet that in place of a parked stack's own."""
    yield
