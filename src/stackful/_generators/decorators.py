"""`@generator` and `@consumer`: functions whose call gives a `Generator`."""

import functools
import warnings
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any, Protocol, overload

from .._base import NOTHING, MakesGenerators, P, T, check_body, with_parameters_of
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

    Wrong arguments fail at the call. `inspect.isgeneratorfunction` is true of the result. The
    options are those of `Generator`.
    """
    options = Face(prefetch=check_prefetch(prefetch), isolate=isolate, thread=thread)
    if fn is None:
        return functools.partial(generator, prefetch=prefetch, isolate=isolate, thread=thread)
    return GeneratorFunction(fn, None if options == Face() else options)


class GeneratorFunction(MakesGenerators):
    """What `@generator` makes: an object that passes for a native generator function.

    Frameworks ask `inspect` whether to step what a function returns. That looks at `__code__`,
    which a real function that only returns a generator could not truthfully show.
    """

    # In slots, so that `functools.wraps` does not copy them to a wrapper.
    __slots__ = (
        "__dict__", "__weakref__", "_accepted", "_check_arguments", "_face", "_fn", "_model",
        "_origin", "_watches",
    )  # fmt: skip

    def __init__(self, fn: Callable[..., Any], face: Face | None) -> None:
        self._origin = check_body(fn, may_yield=True)
        self._fn, self._face = fn, face
        self._model = with_parameters_of(fn, "yield")  # a native one, with the same parameters
        self._check_arguments = self._model if isinstance(fn, FunctionType) else _binder(fn)
        self._accepted = -1  # this many positional arguments have passed, and need no check
        # A recursive call whose generator is dropped unstarted earns a warning. Watching for that
        # is slow, and the mistake shows early, so only this many calls are watched.
        self._watches = 10_000
        self.__name__, self.__qualname__ = self._model.__name__, self._model.__qualname__
        functools.update_wrapper(self, fn)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        if kwargs or len(args) != self._accepted:
            self._check_arguments(*args, **kwargs)
            self._accepted = -1 if kwargs else len(args)
        fn = self._fn
        made = make_generator(new_fiber(fn, args, self._origin, self._face, kwargs), fn)
        if self._watches and running().fn is fn:
            self._watches -= 1
            made._if_dropped_unstarted(functools.partial(_warn_of_drop, running()))
        return made

    def __get__(self, instance: object, owner: object = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __repr__(self) -> str:
        return f"<@generator function {self.__qualname__}>"

    def __reduce__(self) -> str:
        return self.__qualname__  # it is pickled by its name, as a function is

    @property
    def __code__(self) -> Any:
        return self._model.__code__

    @property
    def __defaults__(self) -> Any:
        return self._model.__defaults__

    @property
    def __kwdefaults__(self) -> Any:
        return self._model.__kwdefaults__


def _binder(fn: Callable[..., Any]) -> Callable[..., object]:
    """Return a function that accepts just what `fn` does, as far as that can be told."""
    import inspect

    try:
        return inspect.signature(fn).bind
    except ValueError:
        return lambda *args, **kwargs: None


def _warn_of_drop(caller: Fiber, _: object) -> None:
    if caller.closing or (caller.status() is State.DONE and caller.result is NOTHING):
        return  # the caller was closed or failed, perhaps before it reached its yield_from
    warnings.warn(
        f"{caller.name}() called itself and dropped the generator unstarted, so its values are "
        "lost; pass the call to yield_from(), or recurse in a plain function",
        RuntimeWarning,
        stacklevel=2,
    )


def consumer(fn: Callable[P, T], /) -> Callable[P, Generator[Any, Any, T]]:
    """Like `@generator`, but advance each one to its first yield, ready for `send`."""
    call = generator(fn)

    @functools.wraps(fn)
    def make_consumer(*args: P.args, **kwargs: P.kwargs) -> Generator[Any, Any, T]:
        made = call(*args, **kwargs)
        next(made, None)
        return made

    return make_consumer
