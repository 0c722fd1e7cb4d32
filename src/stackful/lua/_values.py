"""Python values as Lua sees them: type names, and the fitting of arguments to parameters."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from .._base import NOTHING
from .._core import Coroutine


class Main:
    """What `coroutine.running()` gives outside all coroutines."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "<main coroutine>"


MAIN = Main()

_TYPE_NAMES: tuple[tuple[Any, str], ...] = (
    (type(None), "nil"),
    (bool, "boolean"),
    ((int, float), "number"),
    ((str, bytes), "string"),
    ((dict, list, tuple, set), "table"),
    ((Coroutine, Main), "thread"),
    (Callable, "function"),
)


def type_name(value: object) -> str:
    """Return the word that Lua's messages use for the type of `value`."""
    if value is NOTHING:
        return "no value"
    return next((name for kind, name in _TYPE_NAMES if isinstance(value, kind)), "userdata")


def fit(fn: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Drop the arguments that `fn` has no place for, and give None for those that it lacks."""
    if type(fn) is FunctionType and not fn.__dict__:  # a signature takes far longer to build
        most = fn.__code__.co_argcount
        least = most - len(fn.__defaults__ or ())
        variadic = bool(fn.__code__.co_flags & inspect.CO_VARARGS)
    else:
        try:
            parameters = inspect.signature(fn).parameters.values()
        except ValueError:
            return args
        places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        most, least = len(places), sum(p.default is p.empty for p in places)
        variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return (args if variadic else args[:most]) + (None,) * (least - len(args))
