"""`@generator` and `@consumer`: functions whose call gives a `Generator`."""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
import weakref
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, Protocol, TypeVar, overload

from .._base import check_body, generator_factories
from .._core import Fiber, State, ThreadedFiber, running
from .generator import Generator

P = ParamSpec("P")
T = TypeVar("T")


class _Decorator(Protocol):
    def __call__(self, fn: Callable[P, T], /) -> Callable[P, Generator[Any, Any, T]]: ...


@overload
def generator(
    fn: Callable[P, T], /, *, thread: bool = False
) -> Callable[P, Generator[Any, Any, T]]: ...
@overload
def generator(*, thread: bool = False) -> _Decorator: ...
def generator(fn: Any = None, /, *, thread: bool = False) -> Any:
    """Make calling a plain function give a `Generator` of what it passes to `yield_`.

    Wrong arguments fail at the call. `@generator(thread=True)` gives each one its own thread.
    """
    if fn is None:
        return functools.partial(generator, thread=thread)
    origin = check_body(fn)
    check_arguments = _argument_checker(fn)

    def make_generator(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        check_arguments(*args, **kwargs)
        made: Generator[Any, Any, Any] = Generator.__new__(Generator)
        made._fiber = fiber = (ThreadedFiber if thread else Fiber)(fn, args, origin)
        if kwargs:
            fiber.args, fiber.names = (*args, *kwargs.values()), tuple(kwargs)
        if running().fn is fn:
            caller = sys._getframe(1)
            where = caller.f_code.co_filename, caller.f_lineno
            # Starting it replaces this reference, and so disarms the warning.
            fiber.owner = weakref.ref(made, functools.partial(_warn_if_unstarted, fiber, *where))
        return made

    generator_factories.add(id(make_generator.__code__))
    return functools.wraps(fn)(make_generator)


def consumer(fn: Callable[P, T], /) -> Callable[P, Generator[Any, Any, T]]:
    """Like `@generator`, but advance each one to its first yield, ready for `send`."""
    make_generator = generator(fn)

    @functools.wraps(fn)
    def make_consumer(*args: P.args, **kwargs: P.kwargs) -> Generator[Any, Any, T]:
        made = make_generator(*args, **kwargs)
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


def _warn_if_unstarted(fiber: Fiber, filename: str, line: int, _: object) -> None:
    fiber.owner = None
    if fiber.status() is State.CREATED:
        warnings.warn_explicit(
            f"{fiber.name}() called itself and dropped the generator unstarted, so its values "
            "are lost; pass the call to yield_from(), or recurse in a plain function",
            RuntimeWarning,
            filename,
            line,
        )
