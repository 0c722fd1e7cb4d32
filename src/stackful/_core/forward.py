"""Forwarded yields, with which a value skips the levels of `yield_from`.

In a generator that a `yield_from` resumes, `forward_to` is the outermost fiber to which its values
would be passed unchanged. Its yield suspends that fiber directly, with the whole chain, and the
next value that is sent comes straight back.

Anything else, such as a throw, a close or a resume of one of the inner links, needs each link
to be suspended at a yield of its own. `STOP_FORWARDING` brings that about: the forwarder yields
None in the ordinary way, and each `yield_from` passes it on.
"""

from typing import Any

from .chain import forget_unstarted, refuse_item, why_cannot_suspend
from .fiber import CREATED, Fiber, HandleLike
from .lifetime.body import claim, release_claim
from .lifetime.threads import running
from .message import RETURN, STOP_FORWARDING, Envelope
from .switch import suspend


def resume_forwarding(handle: HandleLike, value: Any, /) -> Any:
    """Resume a generator for a `yield_from`, and forward its yields if the face of each allows.

    Returns what it yields in the ordinary way or, if it returns, an envelope with the return value.
    """
    me, fiber = running(), handle._fiber
    try:
        check_may_delegate(me)
    except BaseException:
        forget_unstarted(fiber)
        raise
    forwards = me.yields_as_is() and fiber.yields_as_is() and _is_ours_to_resume(fiber, me)
    try:
        if forwards:
            fiber.forward_to = me.forward_to or me
        return handle._resume(value)
    except StopIteration as stop:
        return Envelope(RETURN, stop.value)
    finally:
        # A start that failed has given up the claim, and another thread may have it by now.
        if forwards and fiber.thread is me.thread:
            fiber.forward_to = None
            release_claim(fiber)


def _is_ours_to_resume(fiber: Fiber, me: Fiber) -> bool:
    if fiber.state == CREATED:
        return claim(fiber, CREATED, me.thread)
    return fiber.thread is me.thread and fiber.parent is None


def check_may_delegate(me: Fiber) -> None:
    """Refuse a `yield_from` before it takes an item that the running fiber could not yield."""
    if me.hooks.yield_override is None and (reason := why_cannot_suspend(me)):
        refuse_item(me, reason)


def forward(me: Fiber, forward_to: Fiber, value: Any) -> Any:
    """Yield from the running fiber by suspending its `forward_to`."""
    try:
        forward_to.forwarder = me
        value = suspend(forward_to, value, False)
    finally:
        forward_to.forwarder = None
    return stop_forwarding(me) if value is STOP_FORWARDING else value


def stop_forwarding(me: Fiber) -> Any:
    """Stop forwarding, and yield None in place of the value that has already been delivered."""
    link = me
    while link.forward_to is not None:
        link.forward_to = None
        link = link.parent
    return suspend(me, None, False)
