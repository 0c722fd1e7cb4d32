"""The switch: resume, yield and transfer, complete with every rule.

The C twin takes the common path of each and calls these for the rest.

Whoever switches away makes all the changes of state first, with no call between the first
change and the switch, so control-C finds the chain whole. A message waits in the inbox of the
fiber that it wakes. Each party puts back what its inbox held before, because a signal handler
or finaliser may switch between a wake-up and the reading of the message.
"""

from collections import deque
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar

from greenlet import getcurrent

from .._base import NOTHING, CoroutineError, pack, positional, reraise
from .chain import MAX_DEPTH, obstacle, prepare
from .fiber import Fiber
from .lifetime.collector import collecting, collection
from .lifetime.threads import running
from .message import RAISE, Signal
from .record import DONE, REMOTE, RUNNING, SUSPENDED

F = TypeVar("F", bound=Callable[..., Any])


def resume(handle: Any, /, value: Any = None) -> Any:
    """Run to the next yield or to the end, and return the value yielded or returned."""
    top = fiber = handle._fiber
    back: Any = getcurrent()
    try:
        me = back._stackful_fiber
    except AttributeError:
        me = running()
    if (
        fiber.state != SUSPENDED
        or fiber.child is not None
        or fiber.drops is not me.drops
        or me.drops
        or collecting
        or (fiber.context is not back.gr_context and not fiber.isolated)
        or me.depth >= MAX_DEPTH
    ):
        if me.drops and not fiber.dropped and not collection():
            me.thread.drain()
        if fiber.state >= DONE:
            value = fiber.answer(handle, value)
            return handle._settle(value) if type(value) is Signal else value
        top = prepare(handle, me, back, value)
    saved = me.inbox
    me.inbox = NOTHING
    me.child = fiber
    fiber.state = RUNNING
    fiber.parent = me
    fiber.back = back
    fiber.depth = me.depth + 1
    top.inbox = value
    try:
        value = top.stack.switch()
        value = me.inbox if me.inbox is not NOTHING else disturbed(me, value, None)
    except BaseException as error:
        value = disturbed(me, None, error)
    finally:
        me.inbox = saved
    return handle._settle(value) if type(value) is Signal else value


def yield_named(fiber: Any, /, value: Any = None, *, waiting: bool = False) -> Any:
    """Suspend `fiber` with all that it has resumed, and return what the next resume sends."""
    back, parent = fiber.back, fiber.parent
    me = fiber
    if (
        fiber.stack is not getcurrent()
        or back is None
        or (fiber.no_waits if waiting else fiber.no_yields)
        or collecting
    ):
        if reason := obstacle(fiber, waiting):
            raise CoroutineError(f"cannot {'wait' if waiting else 'yield'}: {reason}")
        if fiber.state == REMOTE:
            return fiber.hand_over(value)
        me = running()
    saved = me.inbox
    me.inbox = NOTHING
    fiber.state = SUSPENDED
    fiber.parent = fiber.back = parent.child = None
    parent.inbox = value
    value = parent = None
    try:
        value = back.switch()
        value = me.inbox if me.inbox is not NOTHING else disturbed(me, value, None)
    except BaseException as error:
        value = disturbed(me, None, error)
    finally:
        me.inbox = saved
    if value is None:
        return fiber.reply
    return fiber.receive(value) if type(value) is Signal else value


def yield_(value: Any = None) -> Any:
    """Suspend the innermost coroutine, from any depth of calls.

    Its resumer gets `value`. The call returns what the next resume sends, or raises what is
    thrown in.
    """
    try:
        fiber = getcurrent()._stackful_fiber  # type: ignore[attr-defined]
    except AttributeError:
        fiber = None
    if fiber is None:
        fiber = running()
    return yield_named(fiber, value) if fiber.divert is None else fiber.divert(value)


def wait(fiber: Fiber, ready: deque[Any] | None, /) -> Any:
    """Suspend a task. This is the one yield that may cross an open nursery.

    `ready` holds the tasks that its resumer would resume next. The C twin may take the first
    and switch straight to it.
    """
    return yield_named(fiber, waiting=True)


def emit(fiber: Fiber, /, *args: Any, **kwargs: Any) -> Any:
    """Yield the arguments, as one value, from `fiber`."""
    if fiber.divert is not None:
        return fiber.divert(*args, **kwargs)
    return yield_named(fiber, positional(*args, **kwargs) if kwargs else pack(args))


def emitter(fiber: Fiber, /) -> Callable[..., Any]:
    """Return `emit` bound to `fiber`."""
    return MethodType(emit, fiber)


def yielder(fiber: Fiber, /) -> Callable[..., Any]:
    """Return `yield_named` bound to `fiber`."""
    return MethodType(yield_named, fiber)


def yield_or(fallback: F, /) -> F:
    """Return a face's own yield, sped up where it acts as `yield_` does with one value or none."""
    return fallback


def resume_or(fallback: Callable[..., Any], handle: Any, /, *values: Any) -> Any:
    """Call a face's own resume, unless that comes to a plain resume with one value or none."""
    return fallback(handle, *values)


def transfer(co: Any, value: Any = None) -> Any:
    """Suspend the calling `Coroutine`, and run `co` in its place under the same resumer.

    Returns what next resumes the caller, by `resume` or by `transfer`. Where `current()` is
    None this is `co.resume(value)`.
    """
    fiber: Any = getattr(co, "_fiber", None)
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
    if fiber.state == DONE:
        return co._settle(fiber.answer(co, value))
    back, parent = me.back, me.parent
    top = prepare(co, parent, back, value)
    saved = me.inbox
    me.inbox = NOTHING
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
        value = top.stack.switch()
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
                    value = target.switch(value)
                else:
                    value, error = target.throw(type(error), error, error.__traceback__), None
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
