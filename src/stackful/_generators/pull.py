"""`pull`: turn a function that pushes to a callback into an iterator."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypedDict, TypeVar, Unpack, overload

from .._base import NOTHING, T, check_body, error_chain, reraise
from .._core import Face, Fiber, State, emitter, new_fiber, running
from .generator import Generator, make_generator
from .prefetch import check_prefetch

Item = TypeVar("Item")
Push = Callable[[Callable[..., Any]], T]  # a function that is given `emit`


class _Options(TypedDict, total=False):
    reply: Any
    stop: Any
    prefetch: int
    isolate: bool
    thread: bool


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
    isolate: bool = False,
    thread: bool = False,
) -> Generator[Any, Any, T]:
    """Return a `Generator` that calls `push(emit)`, and yields an item for each `emit(...)`.

    :param item: Makes the item from the callback's arguments, inside the callback. Without it,
        one argument is the item, none gives None, and several give a tuple.
    :param reply: What `emit` returns after `next`. After `send(v)` it returns `v`.
    :param stop: What `emit` returns once the pull is closed, or raises if it is an exception.
        Without it, `emit` raises `GeneratorExit`. Either way it never suspends again.
    :param prefetch: How many items the producer may run ahead, to save switches.
    :param isolate: `push` keeps a copy of its first resumer's context variables, so what it sets
        stays inside.
    :param thread: Run `push` on a thread of its own; any thread may then call `next` or `emit`.
    """
    if item is not None and not callable(item):
        raise TypeError(f"item must be a function that makes an item, not {type(item).__name__}")
    # The fields go by position, as keywords would slow a short pull. None is `yield_override`.
    face = Face(pass_emit, None, item, reply, Stop(stop), check_prefetch(prefetch), isolate, thread)
    return make_generator(new_fiber(push, (), check_body(push, may_yield=True), face), push)


def pass_emit(fiber: Fiber) -> tuple[Any, ...]:
    """Make the arguments of a body that takes just its `emit`."""
    return (emitter(fiber),)


class Stop:
    """How a closed pull answers its producer, and what it makes of the producer's end."""

    def __init__(self, stop: Any = ..., noun: str = "pull") -> None:
        self._stop = stop
        self._noun = noun
        self._lost: BaseException | None = None  # the first error that cost an item

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise the `stop` value, for an `emit` that is called after the close."""
        stop = self._stop
        if stop is ...:
            raise GeneratorExit
        if isinstance(stop, BaseException):
            raise stop.with_traceback(None)
        if isinstance(stop, type) and issubclass(stop, BaseException):
            raise stop
        return stop

    def on_lost_item(self, fiber: Fiber, error: Exception, /) -> Any:
        """Raise an error in the producer, and remember it, as the producer may swallow it."""
        state = fiber.status()
        # A consumer that calls `emit` itself, between two items, sees the refusal. So does the
        # unraisable hook, if the caller is the clean-up of a dropped coroutine.
        seen = state is State.SUSPENDED and fiber.is_resumed_here()
        seen = seen or any(link.dropped and link.closing for link in running().chain())
        if self._lost is None and state is not State.DONE and not seen:
            self._lost = error
        try:
            reraise(error)
        finally:
            del error  # its traceback owns this frame

    def review(
        self, result: Any, failure: BaseException | None, closing: bool, /
    ) -> tuple[Any, BaseException | None]:
        """Return the result and the error that the consumer should see of the producer's end.

        Our own stop signal is no error. An error that cost an item is one, even if the producer
        swallowed it or raised another in its place.
        """
        if closing:
            failure = self._without_stop(failure)
            if self._stop is ...:  # it swallowed a hard stop, so its result is not whole
                result = NOTHING
        lost, self._lost = self._lost, None
        if lost is None or (failure is not None and id(lost) in error_chain(failure)):
            return result, failure
        if failure is None:
            _note(lost, f"The producer went on after this, so the {self._noun} lacks an item.")
            return NOTHING, lost
        put_at_root(failure, lost)
        return NOTHING, failure

    def _without_stop(self, error: BaseException | None) -> BaseException | None:
        """Return the error that ended a closing producer, or None if it is just the stop signal."""
        stop = self._stop
        if isinstance(stop, BaseException):
            stop.with_traceback(None)  # it would keep the producer's frames
        absorbed = stop if isinstance(stop, type) and issubclass(stop, BaseException) else ()
        if error is None or error is stop or isinstance(error, (GeneratorExit, absorbed)):
            return None
        _note(error, f"This was raised while the {self._noun} was closing.")
        return error


def put_at_root(failure: BaseException, cause: BaseException) -> None:
    """Make `cause` the first error that a traceback of `failure` shows."""
    # Both chains may end in an error that the consumer is handling, which must not change.
    shared = error_chain(cause)
    own = [error for key, error in error_chain(failure).items() if key not in shared]
    object.__setattr__(own[-1] if own else failure, "__cause__", cause)  # its class may be frozen


def _note(error: BaseException, note: str) -> None:
    with suppress(AttributeError, TypeError):  # its class may be frozen
        error.add_note(note)
