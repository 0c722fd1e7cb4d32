"""Calls as Lua makes them: with the arguments fitted to the parameters."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, MethodDescriptorType, MethodType
from typing import Any, Final, TypeAlias

from .._base import NOTHING

Arity: TypeAlias = tuple[int, int]  # the least and the most positional arguments
Caller: TypeAlias = Callable[[Callable[..., Any], tuple[Any, ...]], Any]

_MOST_INLINED: Final = 30  # CPython compiles a longer call as a starred one
_IMMUTABLE_TYPE: Final = 1 << 8
_PLACEHOLDER: Final = getattr(functools, "Placeholder", NOTHING)  # from Python 3.14

_written_in_c: dict[object, Arity] = {}


def fit(fn: Callable[..., Any], args: tuple[Any, ...], *, unwrap: bool) -> tuple[Any, ...]:
    """Drop the arguments that `fn` has no place for, and give None for those that it lacks.

    With `unwrap`, a decorated function counts as having the parameters of the one inside.
    """
    least, most = _arity(fn, unwrap)
    return args if least <= len(args) <= most else args[:most] + (None,) * (least - len(args))


def _arity(fn: Any, unwrap: bool) -> Arity:
    """Spare the common callables a signature, which takes a hundred times as long as a call."""
    kind = type(fn)
    if kind is FunctionType and not (unwrap and fn.__dict__):
        code = fn.__code__
        most = sys.maxsize if code.co_flags & inspect.CO_VARARGS else code.co_argcount
        return code.co_argcount - len(fn.__defaults__ or ()), most
    inner, bound = _called_by(fn) if kind is MethodType or not unwrap else (None, 0)
    if inner is not None:
        least, most = _arity(inner, unwrap)
        return least - bound, max(most - bound, 0)
    if kind is BuiltinFunctionType:  # it may be bound to an object, so it cannot be kept
        key = fn.__text_signature__, fn.__self__ is None
    elif kind is MethodDescriptorType or (kind is type and fn.__flags__ & _IMMUTABLE_TYPE):
        key = fn
    else:
        return _from_signature(fn, unwrap)
    if key not in _written_in_c:
        _written_in_c[key] = _from_signature(fn, unwrap)
    return _written_in_c[key]


def _called_by(fn: Any) -> tuple[Any, int]:
    """Return what `fn` passes its arguments on to, if that is known, and how many it adds."""
    kind = type(fn)
    if kind is MethodType:
        return fn.__func__, 1
    if kind is type:
        plain = fn.__new__ is object.__new__ and type(fn.__init__) is FunctionType
        return fn.__init__ if plain else None, 1
    if kind.__call__ is functools.partial.__call__ and not fn.keywords:
        return fn.func, sum(arg is not _PLACEHOLDER for arg in fn.args)
    method = None if isinstance(fn, type) else fn.__call__
    return method if type(method) is MethodType else None, 0


def _from_signature(fn: Callable[..., Any], unwrap: bool) -> Arity:
    try:
        parameters = inspect.signature(fn, follow_wrapped=unwrap).parameters.values()
    except Exception:  # it has none, or it is a proxy that objects to being looked into
        return 0, sys.maxsize
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return sum(p.default is p.empty for p in places), sys.maxsize if variadic else len(places)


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
