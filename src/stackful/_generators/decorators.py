"""`@generator` and `@consumer`: functions whose call gives a `Generator`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, Protocol, overload

from .._base import NOTHING, P, T, check_body, generator_factories, with_parameters_of
from .._core import Face, Fiber, State, new_fiber, running
from .generator import Generator, make_generator
from .prefetch import check_prefetch


class _Decorator(Protocol):
    def __call__(self, fn: Callable[P, T], /) -> Callable[P, Generator[Any, Any, T]]: ...


@overload
def generator(
    fn: Callable[P, T], /, *, prefetch: int = 0, isolate: bool = False, thread: bool = False
) -> Callable[P, Generator[Any, Any, T]]: ...
@overload
def generator(*, prefetch: int = 0, isolate: bool = False, thread: bool = False) -> _Decorator: ...
def generator(
    fn: Any = None, /, *, prefetch: int = 0, isolate: bool = False, thread: bool = False
) -> Any:
    """Make calling a plain function give a `Generator` of what it passes to `yield_`.

    Wrong arguments fail at the call. The options are those of `Generator`.
    """
    options = Face(prefetch=check_prefetch(prefetch), isolate=isolate, thread=thread)
    if fn is None:
        return functools.partial(generator, prefetch=prefetch, isolate=isolate, thread=thread)
    face = None if options == Face() else options
    origin = check_body(fn, may_yield=True)
    check_arguments = _argument_checker(fn)
    accepted = -1  # this many positional arguments have passed that check, and need no other
    # A recursive call whose generator is dropped unstarted earns a warning. Watching for that is
    # slow, and the mistake shows early, so only this many calls are watched.
    watches = 10_000

    def warn(caller: Fiber, _: object) -> None:
        if caller.closing or (caller.status() is State.DONE and caller.result is NOTHING):
            return  # the caller was closed or failed, perhaps before it reached its yield_from
        warnings.warn(
            f"{getattr(origin, 'co_qualname', origin)}() called itself and dropped the generator "
            "unstarted, so its values are lost; pass the call to yield_from(), or recurse in a "
            "plain function",
            RuntimeWarning,
            stacklevel=2,
        )

    def call(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        nonlocal accepted, watches
        if kwargs or len(args) != accepted:
            check_arguments(*args, **kwargs)
            accepted = -1 if kwargs else len(args)
        fiber = new_fiber(fn, args, origin, face, kwargs)
        made = make_generator(fiber, fn)
        if watches and (caller := running()).fn is fn:
            watches -= 1
            made._if_dropped_unstarted(functools.partial(warn, caller))
        return made

    generator_factories.add(id(call.__code__))
    return functools.wraps(fn)(call)


def consumer(fn: Callable[P, T], /) -> Callable[P, Generator[Any, Any, T]]:
    """Like `@generator`, but advance each one to its first yield, ready for `send`."""
    call = generator(fn)

    @functools.wraps(fn)
    def make_consumer(*args: P.args, **kwargs: P.kwargs) -> Generator[Any, Any, T]:
        made = call(*args, **kwargs)
        next(made, None)
        return made

    return make_consumer


def _argument_checker(fn: Any) -> Callable[..., object]:
    """Return a function that does nothing, but accepts just what `fn` accepts."""
    if isinstance(fn, FunctionType):
        return with_parameters_of(fn, "pass")
    try:
        return inspect.signature(fn).bind
    except ValueError:
        return lambda *args, **kwargs: None
