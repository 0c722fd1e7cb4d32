"""`pull`: turn a function that pushes to a callback into an iterator."""

from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, Unpack, overload

from .._base import T, check_body
from .._core import Face, Fiber, emitter, new_fiber
from .generator import Generator, make_generator
from .prefetch import check_prefetch
from .stop import Stop

Item = TypeVar("Item")
Push = Callable[[Callable[..., Any]], T]  # a function that is given `emit`


class _Options(TypedDict, total=False):
    reply: Any
    stop: Any
    prefetch: int
    isolate: bool
    thread: bool
    on_close: Callable[[], object] | None


@overload
def pull(
    push: Push[T], /, *, item: Callable[..., Item], **options: Unpack[_Options]
) -> Generator[Item, Any, T]: ...
@overload
def pull(
    push: Push[T], /, *, item: Callable[..., Any] | None = ..., **options: Unpack[_Options]
) -> Generator[Any, Any, T]: ...
def pull(
    push: Push[T],
    /,
    *,
    item: Callable[..., Any] | None = None,
    reply: Any = None,
    stop: Any = ...,
    prefetch: int = 0,
    isolate: bool = True,
    thread: bool = False,
    on_close: Callable[[], object] | None = None,
) -> Generator[Any, Any, T]:
    """Return a `Generator` that calls `push(emit)`, and yields an item for each `emit(...)`.

    :param item: Makes the item from the callback's arguments, inside the callback. Without it,
        one argument is the item, none gives None, and several give a tuple.
    :param reply: What `emit` returns after `next`. After `send(v)` it returns `v`.
    :param stop: What `emit` returns once the pull is closed, or raises if it is an exception.
        Without it, `emit` raises `GeneratorExit`. Either way it never suspends again.
    :param prefetch: How many items the producer may run ahead. With `thread`, it then runs beside
        its consumer.
    :param isolate: `push` keeps a copy of its first resumer's context variables, so what it sets
        stays inside. With False it shares them, unless it runs beside its consumer.
    :param thread: Run `push` on a thread of its own; any thread may then call `next` or `emit`.
    :param on_close: With `thread`: makes `push` return, as a client's `disconnect` does. A close
        calls it once, on the closing thread, if `push` has begun and has not ended.
    """
    check_item(item)
    if on_close is not None:
        check_body(on_close)
        if not thread:
            raise ValueError(
                "on_close= is for a producer on a thread of its own; pass thread=True too, "
                "or clean up in a `finally` block of the producer"
            )
    # The fields go by position, as keywords would slow a short pull. None is `yield_override`.
    ahead = check_prefetch(prefetch)
    face = Face(pass_emit, None, item, reply, Stop(stop), ahead, isolate, thread, on_close)
    return make_generator(new_fiber(push, (), check_body(push, may_yield=True), face), push)


def check_item(item: object) -> None:
    """Refuse an `item=` that cannot make items."""
    if item is not None and not callable(item):
        raise TypeError(f"item must be a function that makes an item, not {type(item).__name__}")


def pass_emit(fiber: Fiber) -> tuple[Any, ...]:
    """Make the arguments of a body that takes just its `emit`."""
    return (emitter(fiber),)
