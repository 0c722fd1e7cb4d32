"""`run`: a main task on a new loop of our own."""

import asyncio
from collections.abc import Callable

from ..._base import T, Ts, check_body, uninterruptible
from .._asyncio.private import AsCurrent
from .._kernel import REAL_TIME, Clock, HiddenScopes, inner_nursery
from .entry import check_may_run
from .loop import OwnLoop
from .plain import PlainEngine


@uninterruptible
def run(
    fn: Callable[[*Ts], T],
    /,
    *args: *Ts,
    clock: Clock | None = None,
    loop_factory: Callable[[], asyncio.AbstractEventLoop] | None = None,
) -> T:
    """Run `fn(*args)` as the main task of a new loop, and return its value.

    Under a running asyncio loop, it blocks that loop meanwhile.

    :param clock: A `stackful.testing.VirtualClock`, in place of real time.
    :param loop_factory: Makes the asyncio loop, as `uvloop.new_event_loop` does.
    """
    check_body(fn)
    if clock is not None and not isinstance(clock, Clock):
        raise TypeError(f"clock must be a stackful.testing.VirtualClock(), not {clock!r}")
    check_may_run()
    # The new loop must see neither a running asyncio loop nor the scopes of whoever drives that.
    with HiddenScopes(), AsCurrent(None, None):
        block = inner_nursery(bare=True)
        engine = PlainEngine(OwnLoop(loop_factory), clock or REAL_TIME)
        engine.hold(block.cancel_scope)
        with block:
            engine.main_task = main = block.start_soon(fn, *args)
    return main._returned()
