"""The yields that bodies call. Each makes one value, and passes it to `suspend`."""

from collections.abc import Callable
from types import MethodType
from typing import Any

from .._base import NOTHING, pack, positional
from .chain import on_lost_item, refuse_item, why_cannot_suspend
from .fiber import Fiber, HandleLike
from .forward import forward
from .lifetime.threads import running
from .message import RETURN, VALUES, Envelope
from .switch import resume, suspend, yield_named


def yield_(value: Any = None) -> Any:
    """Suspend the innermost coroutine, from any depth of calls.

    Its resumer gets `value`. The call returns what the next resume sends, or raises what is
    thrown in.
    """
    fiber = running()
    if fiber.forward_to is not None:
        return forward(fiber, fiber.forward_to, value)
    hooks = fiber.hooks
    if hooks.yield_override is None and hooks.item is None and fiber.batch is None:
        return suspend(fiber, value, False)
    return emit(fiber, value)


def emit(fiber: Fiber, /, *args: Any, **kwargs: Any) -> Any:
    """Yield the item that `fiber` makes of the arguments."""
    if fiber.hooks.yield_override is not None:
        return fiber.hooks.yield_override(*args, **kwargs)
    if fiber.hooks.item is None and len(args) == 1 and not kwargs:
        return offer(fiber, args[0])
    make_item = fiber.hooks.item or positional
    try:
        item = [make_item(*args, **kwargs)]  # in a list, so that this frame will not keep it
    except BaseException as error:
        return on_lost_item(fiber, error)
    return offer(fiber, item.pop())


def offer(fiber: Fiber, value: Any) -> Any:
    """Yield an item from `fiber`, or add it to the batch."""
    if fiber.hooks.yield_override is not None:  # it was closed while the item was being made
        return fiber.hooks.yield_override(value)
    if (reply := fiber.hand_over(value)) is not NOTHING:
        return reply
    if reason := why_cannot_suspend(fiber):
        return refuse_item(fiber, reason)
    if fiber.batch is None:
        return suspend(fiber, value, False)
    fiber.batch.append(value)
    del value
    return fiber.reply if len(fiber.batch) < fiber.batch.size else suspend(fiber, None, False)


class Emit(staticmethod):  # type: ignore[type-arg]
    """A callback that, like a function, takes attributes and weak references, but never binds."""

    __text_signature__ = "(*args, **kwargs)"

    def __reduce__(self) -> str:
        return "emit"  # so that a copy of it is itself


def emitter(fiber: Fiber, /) -> Callable[..., Any]:
    """Return `emit` bound to `fiber`."""
    return Emit(MethodType(emit, fiber))


def yielder(fiber: Fiber, /) -> Callable[..., Any]:
    """Return `yield_named` bound to `fiber`."""
    return MethodType(yield_named, fiber)


def yield_values(values: tuple[Any, ...], exact: bool, /) -> Any:
    """Yield any number of values. Return those that are sent: as a tuple if `exact`, else packed.

    Only a `Coroutine` keeps the count. Any other kind gets and gives one packed value.
    """
    fiber = running()
    if not fiber.symmetric:
        return (yield_(pack(values)),) if exact else yield_(pack(values))
    if not exact:
        return suspend(fiber, Envelope(VALUES, values), False)
    try:
        box = fiber.reply = Envelope(VALUES, (None,))  # `receive` fills this in place of packing
        sent = suspend(fiber, Envelope(VALUES, values), False)
    finally:
        fiber.reply = None
    return box.take() if sent is box else (sent,)


def resume_values(handle: HandleLike, values: tuple[Any, ...], /) -> tuple[Any, ...] | Envelope:
    """Resume a `Coroutine` with any number of values, which at the start are its arguments.

    Returns the tuple of what it yields or, if it returns, an envelope with the return value.
    """
    answer = resume(handle, Envelope(VALUES, values))
    if type(answer) is not Envelope:
        return (answer,)
    if answer.kind is RETURN:
        return answer
    yielded: tuple[Any, ...] = answer.take() if answer.kind is VALUES else handle._settle(answer)
    return yielded
