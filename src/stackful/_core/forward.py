"""Forwarded yields, with which a value skips the levels of `yield_from`.

A generator that a `yield_from` resumes has an *outlet*: the outermost fiber to which its values
would be passed unchanged. Its yield suspends that fiber directly, with the whole chain, and the
next value that is sent comes straight back.

Anything else, such as a throw, a close or a resume of one of the inner links, needs each link
to be suspended at a yield of its own. `RETRACE` brings that about: the forwarder yields None in
the ordinary way, and each `yield_from` passes it on.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._base import CoroutineError
from .chain import obstacle
from .fiber import Fiber
from .lifetime.threads import running
from .message import RETRACE, RETURN, Signal
from .switch import yield_named

if TYPE_CHECKING:
    from .handle import Handle


def send_through(handle: Handle, value: Any, /) -> Any:
    """Resume a generator for a `yield_from`, and forward its yields if the face of each allows.

    Returns what it yields in the ordinary way or, if it returns, a signal with the return value.
    """
    me, fiber = running(), handle._fiber
    if reason := obstacle(me):
        raise CoroutineError(f"cannot yield: {reason}")
    free = fiber.parent is None and fiber.thread in (None, me.thread)
    forwards = free and _yields_as_is(me) and _yields_as_is(fiber)
    try:
        if forwards:
            fiber.outlet = me.outlet or me
        return handle._resume(value)
    except StopIteration as stop:
        return Signal(RETURN, stop.value)
    finally:
        if forwards:
            fiber.outlet = None


def _yields_as_is(fiber: Fiber) -> bool:
    plain = fiber.ending is None and fiber.divert is None and fiber.batch is None
    return plain and not (fiber.libraries or fiber.threaded)


def forward(me: Fiber, value: Any) -> Any:
    """Yield from the running fiber by suspending its outlet."""
    outlet = me.outlet
    assert outlet is not None
    try:
        outlet.forwarder = me
        value = yield_named(outlet, value)
    finally:
        outlet.forwarder = None
    return retrace(me) if value is RETRACE else value


def retrace(me: Fiber) -> Any:
    """Stop forwarding, and yield None in place of the value that has already been delivered."""
    link = me
    while link.outlet is not None:
        link.outlet = None
        link = link.parent
    return yield_named(me)
