"""The switch: resume, yield and transfer, complete with every rule.

The C twin takes the common path of each and calls these for the rest.

Whoever switches away first empties its inbox, and then makes all the changes of state, with no
call between the first change and the switch, so control-C finds the chain whole. Under a trace
function other code can still run between any two lines. The empty inbox tells that code to leave
dropped coroutines for later, and to put back the link that it disturbs.

A message waits in the inbox of the fiber that it wakes. Each party puts back what its inbox held
before, because a signal handler or finaliser may switch between a wake-up and the reading of the
message.
"""

from __future__ import annotations

from collections import deque
from gc import callbacks
from typing import TYPE_CHECKING, Any

from .._base import NOTHING, CoroutineError, reraise
from .c import accelerated
from .c.guard import note_libraries
from .chain import MAX_DEPTH, obstacle, prepare
from .fiber import Fiber
from .lifetime.collector import WATCH, collecting, collection
from .lifetime.threads import running
from .message import RAISE, VALUES, Signal
from .record import DONE, RUNNING, SUSPENDED
from .stack import getcurrent, sheltered, switch_across, switch_in, switch_out

if TYPE_CHECKING:
    from .handle import Handle


def resume(handle: Handle, /, value: Any = None) -> Any:
    """Run to the next yield or to the end, and return the value yielded or returned."""
    top = fiber = handle._fiber
    back = getcurrent()
    try:
        me = back._stackful_fiber
    except AttributeError:
        me = running()
    saved = me.inbox
    try:
        me.inbox = NOTHING
        if (
            fiber.state != SUSPENDED
            or saved is NOTHING
            or fiber.child is not None
            or fiber.drops is not me.drops
            or me.drops
            or collecting
            or WATCH not in callbacks
            or (fiber.context is not back.gr_context and not fiber.is_task)
            or me.depth >= MAX_DEPTH
            or accelerated  # the C twin has found a reason, which may be one that only it can see
        ):
            if saved is NOTHING:
                return _resume_in_mid_switch(me, handle, value)
            me.inbox = saved
            if accelerated:
                note_libraries(me)
            if me.drops and not fiber.dropped and not collection():
                me.thread.drain()
            if (answer := fiber.answer(handle, value)) is not NOTHING:
                return handle._settle(answer) if type(answer) is Signal else answer
            me.inbox = NOTHING
            top = prepare(handle, me, back, value)
        me.child = fiber
        fiber.state = RUNNING
        fiber.parent = me
        fiber.back = back
        fiber.depth = me.depth + 1
        top.inbox = value
        try:
            answer = switch_in(top.stack)
            answer = me.inbox if me.inbox is not NOTHING else disturbed(me, answer, None)
        except BaseException as error:
            answer = disturbed(me, None, error)
    finally:
        me.inbox = saved
    # Only `resume_values` sends VALUES, and it wants the signal, to count the values in that.
    if type(answer) is not Signal or (type(value) is Signal and value.kind is VALUES):
        return answer
    return handle._settle(answer)


def _resume_in_mid_switch(me: Fiber, handle: Handle, value: Any) -> Any:
    """Resume from a finaliser or a signal handler that has interrupted a switch of `me`."""
    child = me.child
    try:
        me.child = me.inbox = None
        return resume(handle, value)
    finally:
        me.inbox = NOTHING
        me.child = child


def yield_named(fiber: Fiber, /, value: Any = None, _waiting: bool = False) -> Any:
    """Suspend `fiber` with all that it has resumed, and return what the next resume sends."""
    back, parent = fiber.back, fiber.parent
    me = fiber
    if (
        fiber.stack is not getcurrent()
        or back is None
        or (fiber.no_waits if _waiting else fiber.no_yields)
        or collecting
        or WATCH not in callbacks
        or accelerated
    ):
        if reason := obstacle(fiber, _waiting):
            raise CoroutineError(f"cannot {'wait' if _waiting else 'yield'}: {reason}")
        if back is None:
            return fiber.hand_over(value)
        me = running()
    saved = me.inbox
    me.inbox = NOTHING
    fiber.state = SUSPENDED
    fiber.parent = fiber.back = parent.child = None
    parent.inbox = value
    value = parent = None
    try:
        value = switch_out(back)
        value = me.inbox if me.inbox is not NOTHING else disturbed(me, value, None)
    except BaseException as error:
        value = disturbed(me, None, error)
    finally:
        me.inbox = saved
    if value is None:
        return fiber.reply
    return fiber.receive(value) if type(value) is Signal else value


def wait(fiber: Fiber, ready: deque[Any] | None, /) -> Any:
    """Suspend a task. This is the one yield that may cross an open nursery.

    `ready` holds the tasks that its resumer would resume next. The C twin may take the first
    and switch straight to it.
    """
    return yield_named(fiber, None, True)


def transfer(co: Any, value: Any = None) -> Any:
    """Suspend the calling `Coroutine`, and run `co` in its place under the same resumer.

    Returns what next resumes the caller, by `resume` or by `transfer`. Where `current()` is
    None this is `co.resume(value)`.
    """
    fiber = getattr(co, "_fiber", None)
    if not (isinstance(fiber, Fiber) and fiber.symmetric):
        raise TypeError(
            f"transfer() takes a Coroutine, not {type(co).__name__}; make one with Coroutine(fn)"
        )
    me = running()
    if not me.symmetric:
        return co.resume(value)
    if fiber is me:
        return value
    if me.drops and not collection():
        me.thread.drain()
    if reason := "it is being closed; let it finish first" if me.closing else obstacle(me):
        raise CoroutineError(f"cannot transfer from {me!r}: {reason}")
    back, parent, saved = me.back, me.parent, me.inbox
    try:
        me.inbox = NOTHING
        if fiber.state == DONE:
            return co._settle(fiber.answer(co, value))
        top = prepare(co, parent, back, value)
        me.state = SUSPENDED
        me.parent = me.back = None
        parent.child = fiber
        fiber.state = RUNNING
        fiber.parent = parent
        fiber.back = back
        fiber.depth = me.depth
        top.inbox = value
        value = parent = back = None
        try:
            value = switch_across(top.stack)
            value = me.inbox if me.inbox is not NOTHING else disturbed(me, value, None)
        except BaseException as error:
            value = disturbed(me, None, error)
    finally:
        me.inbox = saved
    return me.receive(value) if type(value) is Signal else value


def disturbed(me: Fiber, value: Any, error: BaseException | None) -> Any:
    """Handle a wake-up that brought no message, or that control-C interrupted.

    Another greenlet library that switches or throws to a resumer means whatever runs under
    it, so that is passed inwards. A suspended coroutine passes it to its parent greenlet.
    """
    try:
        while me.inbox is NOTHING:
            target = me.child.stack if me.child else getcurrent().parent
            if not target:
                _bury(me)
                break
            try:
                if error is None:
                    value = sheltered(target.switch)(value)
                else:
                    value = sheltered(target.throw)(type(error), error, error.__traceback__)
                    error = None
            except BaseException as another:
                error = another
        if error is None:
            return me.inbox
        if type(me.inbox) is Signal and me.inbox.kind is RAISE and error.__context__ is None:
            error.__context__ = me.inbox.take()
        reraise(error)
    finally:
        error = None


def _bury(me: Fiber) -> None:
    """Unlink a child whose greenlet died unannounced, as a storm of interrupts can cause."""
    child, me.child = me.child, None
    me.inbox = Signal(RAISE, CoroutineError(f"the greenlet of {child!r} died; make a new one"))
    child.state = DONE
    child.stack = child.parent = child.back = None
    child.thread.live.pop(child, None)
