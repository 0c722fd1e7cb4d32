"""The yields that bodies call. Each makes one value, and suspends through `yield_named`."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, TypeVar

from .._base import CoroutineError, pack, positional
from .chain import obstacle
from .fiber import Fiber
from .forward import forward
from .lifetime.threads import running
from .message import RETURN, VALUES, Signal
from .stack import getcurrent
from .switch import resume, yield_named

if TYPE_CHECKING:
    from .handle import Handle

F = TypeVar("F", bound=Callable[..., Any])


def yield_(value: Any = None) -> Any:
    """Suspend the innermost coroutine, from any depth of calls.

    Its resumer gets `value`. The call returns what the next resume sends, or raises what is
    thrown in.
    """
    try:
        fiber = getcurrent()._stackful_fiber
    except AttributeError:
        fiber = running()
    if fiber.divert is None and fiber.item is None and fiber.batch is None and fiber.outlet is None:
        return yield_named(fiber, value)
    return emit(fiber, value) if fiber.outlet is None else forward(fiber, value)


def emit(fiber: Fiber, /, *args: Any, **kwargs: Any) -> Any:
    """Yield the item that `fiber` makes of the arguments."""
    if fiber.divert is not None:
        return fiber.divert(*args, **kwargs)
    try:
        item = [(fiber.item or positional)(*args, **kwargs)]
    except Exception as error:
        return failed(fiber, error)
    return offer(fiber, item.pop())


def offer(fiber: Fiber, value: Any) -> Any:
    """Yield an item from `fiber`, or add it to the batch."""
    if fiber.divert is not None:  # it was closed while the item was being made
        return fiber.divert(value)
    if reason := obstacle(fiber):
        try:
            raise CoroutineError(f"cannot yield: {reason}")
        except CoroutineError as refusal:
            return failed(fiber, refusal)
    if fiber.batch is None:
        return yield_named(fiber, value)
    return fiber.add_to_batch(value, yield_named)


def failed(fiber: Fiber, error: Exception) -> Any:
    """Let the face deal with an error that cost it an item."""
    try:
        if fiber.ending is None:
            raise error
        return fiber.ending.failed(fiber, error)
    finally:
        del error  # its traceback owns this frame


def emitter(fiber: Fiber, /) -> Callable[..., Any]:
    """Return `emit` bound to `fiber`."""
    return MethodType(emit, fiber)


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
        return yield_named(fiber, Signal(VALUES, values))
    try:
        box = fiber.reply = Signal(VALUES, (None,))  # `receive` fills this in place of packing
        sent = yield_named(fiber, Signal(VALUES, values))
    finally:
        fiber.reply = None
    return box.take() if sent is box else (sent,)


def resume_values(handle: Handle, values: tuple[Any, ...], /) -> tuple[Any, ...] | Signal:
    """Resume a `Coroutine` with any number of values, which at the start are its arguments.

    Returns the tuple of what it yields or, if it returns, a signal with the return value.
    """
    answer = resume(handle, Signal(VALUES, values))
    if type(answer) is not Signal:
        return (answer,)
    if answer.kind is RETURN:
        return answer
    yielded: tuple[Any, ...] = answer.take() if answer.kind is VALUES else handle._settle(answer)
    return yielded


def yield_or(fallback: F, exact: bool = False, /) -> F:
    """Return a face's own yield, sped up wherever it comes to a plain `yield_values`."""
    return fallback


def item_or(fallback: F, count: int, last: object, /) -> F:
    """Return a face's `item`, sped up where it gives its `count` arguments and then `last`."""
    return fallback


def resume_or(fallback: Callable[..., Any], handle: Handle, /) -> Callable[..., Any]:
    """Bind a face's own resume to `handle`, sped up wherever it comes to a plain resume."""
    return MethodType(fallback, handle)


def resume_as(fallback: F, finish: Callable[[Any, Any], Any], pair: type[tuple[Any, ...]], /) -> F:
    """Return a face's protected resume, sped up wherever it comes to a plain `resume_values`.

    There it gives `finish(handle, outcome)`, where the outcome is what `resume_values` returned,
    or the `Exception` that it raised unless the caller is being closed. If packing the values that
    were yielded does not hide their number, it gives `pair(True, packed)` with no call.
    """
    return fallback
