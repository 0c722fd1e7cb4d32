"""Calls as Lua makes them: with the arguments fitted to the parameters."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, Final, TypeAlias

Arity: TypeAlias = tuple[int, int]  # the least and the most positional arguments
Caller: TypeAlias = Callable[[Callable[..., Any], tuple[Any, ...]], Any]

_ANY_NUMBER: Final = 0, sys.maxsize
_MOST_INLINED: Final = 30  # CPython compiles a longer call as a starred one
_IMMUTABLE_TYPE: Final = 1 << 8

# Reading the signature of what is written in C takes a hundred times as long as calling it.
_known: dict[object, Arity] = {}


def fit(fn: Callable[..., Any], args: tuple[Any, ...], *, unwrap: bool) -> tuple[Any, ...]:
    """Drop the arguments that `fn` has no place for, and give None for those that it lacks.

    With `unwrap`, a decorated function counts as having the parameters of the one inside.
    """
    least, most = _arity(fn, unwrap)
    return args if least <= len(args) <= most else args[:most] + (None,) * (least - len(args))


def _arity(fn: Callable[..., Any], unwrap: bool) -> Arity:
    if type(fn) is FunctionType and not (unwrap and fn.__dict__):
        code = fn.__code__
        most = sys.maxsize if code.co_flags & inspect.CO_VARARGS else code.co_argcount
        return code.co_argcount - len(fn.__defaults__ or ()), most
    if type(fn) is MethodType:
        least, most = _arity(fn.__func__, unwrap)
        return least - 1, max(most - 1, 0)
    if isinstance(fn, Variadic):
        return _ANY_NUMBER
    key: object
    if type(fn) is BuiltinFunctionType:  # it may be bound to an object, so it cannot be kept
        key = getattr(fn, "__text_signature__", None), fn.__self__ is None
    elif isinstance(fn, type) and fn.__flags__ & _IMMUTABLE_TYPE:
        key = fn
    else:
        return _from_signature(fn, unwrap)
    if key not in _known:
        _known[key] = _from_signature(fn, unwrap)
    return _known[key]


def _from_signature(fn: Callable[..., Any], unwrap: bool) -> Arity:
    try:
        parameters = inspect.signature(fn, follow_wrapped=unwrap).parameters.values()
    except Exception:  # it has none, or it is a proxy that objects to being looked into
        return _ANY_NUMBER
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return sum(p.default is p.empty for p in places), sys.maxsize if variadic else len(places)


class Variadic(functools.partial[Any]):
    """A partial that is known to take any number of arguments."""

    __slots__ = ()


def call(fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Call `fn` with fitted arguments, in such a way that the cycle collector can see them."""
    # A decorator may add or take arguments, and the call may be right as it stands.
    args = fit(fn, args, unwrap=False)
    return _caller(len(args))(fn, args) if len(args) <= _MOST_INLINED else fn(*args)


@functools.cache
def _caller(count: int) -> Caller:
    """Make `lambda fn, args: fn(args[0], args[1], ...)`.

    Up to CPython 3.13 `fn(*args)` goes through C, which hides the function and the arguments from
    the collector. A script that was suspended under such a call would keep its owner for ever.
    """
    source = f"lambda fn, args: fn({', '.join(f'args[{i}]' for i in range(count))})"
    place = os.path.join(os.path.dirname(__file__), "<call>")  # so that the frame counts as ours
    caller: Caller = eval(compile(source, place, "eval"), {})
    return caller
