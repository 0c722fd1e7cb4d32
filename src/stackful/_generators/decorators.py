"""`@generator` and `@consumer`: functions whose call gives a `Generator`."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, Protocol, TypeVar, overload

from .._base import check_body, generator_factories
from .._core import Face, new_fiber, running
from .generator import Generator, make_generator
from .prefetch import check_prefetch

P = ParamSpec("P")
T = TypeVar("T")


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
    origin = check_body(fn)
    check_arguments = _argument_checker(fn)
    # A call with just this many arguments, and no keywords, needs no further check.
    usual = fn.__code__.co_argcount if type(fn) is FunctionType else -1
    usual = -1 if usual < 0 or fn.__code__.co_kwonlyargcount else usual
    watches = 10_000  # recursive calls to watch; a mistake that `warn` is for shows early

    def warn(_: object) -> None:
        warnings.warn(
            f"{getattr(origin, 'co_qualname', origin)}() called itself and dropped the generator "
            "unstarted, so its values are lost; pass the call to yield_from(), or recurse in a "
            "plain function",
            RuntimeWarning,
            stacklevel=2,
        )

    def call(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        nonlocal watches
        if kwargs or len(args) != usual:
            check_arguments(*args, **kwargs)
        fiber = new_fiber(fn, args, origin, face, kwargs)
        made = make_generator(fiber, fn)
        if watches and running().fn is fn:
            watches -= 1
            fiber.if_dropped_unstarted(made, warn)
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
    if not isinstance(fn, FunctionType):
        try:
            return inspect.signature(fn).bind
        except ValueError:
            return lambda *args, **kwargs: None
    code = fn.__code__
    stars = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    count = code.co_argcount + code.co_kwonlyargcount + stars.bit_count()
    empty = (lambda: None).__code__
    shaped = empty.replace(
        co_argcount=code.co_argcount,
        co_posonlyargcount=code.co_posonlyargcount,
        co_kwonlyargcount=code.co_kwonlyargcount,
        co_nlocals=count,
        co_varnames=code.co_varnames[:count],
        co_flags=empty.co_flags | stars,
    )
    checker = FunctionType(shaped, {}, fn.__name__, fn.__defaults__)
    checker.__kwdefaults__, checker.__qualname__ = fn.__kwdefaults__, fn.__qualname__
    return checker
