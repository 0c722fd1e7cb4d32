"""Calls as Lua makes them: with the arguments fitted to the parameters, and in tail position."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from types import CodeType, FunctionType, MethodType
from typing import Any, Final, TypeAlias, cast

from .._base import CoroutineError, F, T, arity, check_body, with_parameters_of
from .._core import deep, is_deep
from ._types import LuaError, type_

Caller: TypeAlias = Callable[[Callable[..., Any], tuple[Any, ...]], Any]

_MOST_INLINED: Final = 30  # CPython compiles a longer call as a starred one


def fit(fn: Callable[..., Any], args: tuple[Any, ...], *, unwrap: bool) -> tuple[Any, ...]:
    """Drop the arguments that `fn` has no place for, and give None for those that it lacks.

    With `unwrap`, a decorated function counts as having the parameters of the one inside.
    """
    least, most = arity(fn, unwrap)
    return args if least <= len(args) <= most else args[:most] + (None,) * (least - len(args))


def check_callable(fn: object) -> None:
    """Raise Lua's error for a call of what is no function."""
    if not callable(fn):
        raise LuaError(f"attempt to call a {type_(fn)} value")


def call(fn: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Call `fn` with fitted arguments, in such a way that the cycle collector can see them."""
    if type(fn) is not FunctionType or fn.__code__.co_argcount != len(args):
        check_callable(fn)
        # A decorator may add or take arguments, and the call may be right as it stands.
        args = fit(fn, args, unwrap=False)
    if len(args) == 1:
        return fn(args[0])
    return _caller(len(args))(fn, args) if len(args) <= _MOST_INLINED else fn(*args)


@functools.cache
def _caller(count: int) -> Caller:
    """Make `lambda fn, args: fn(args[0], args[1], ...)`.

    Up to CPython 3.13 `fn(*args)` goes through C, which hides the function and the arguments from
    the collector. A script that was suspended under such a call would keep its owner for ever.
    """
    source = f"lambda fn, args: fn({', '.join(f'args[{i}]' for i in range(count))})"
    place = os.path.join(os.path.dirname(__file__), "<call>")  # so that the frame counts as ours
    return cast(Caller, eval(compile(source, place, "eval"), {}))


_WRAPPER: Final = """
    $result = $fn({arguments})
    return $finish($result) if $type($result) is $Tail else $result
"""

# An attribute of each wrapper that `tail_calls` has made, which holds that wrapper's code. Another
# decorator may copy the attribute, but it has other code.
_MARK: Final = "_stackful_tail_calls"
_decorated: dict[int, CodeType | str] = {}  # by id, the code that may call `tail`


class _Tail:
    """A call that is yet to be made. A `@tail_calls` wrapper is bypassed, so loops do not nest."""

    def __init__(self, fn: Any, args: tuple[Any, ...]) -> None:
        if type(fn) is not FunctionType:
            fn, args = _function_under(fn, args)
        self.is_deep = False
        if _is_wrapper(fn):
            fn = fn.__wrapped__
        elif _is_deep_wrapper(fn):
            fn, self.is_deep = fn.__wrapped__.__wrapped__, True
        self.fn, self.args = fn, args


def _function_under(fn: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Look through a partial, a callable object or a method, for what may be a wrapper of ours."""
    check_callable(fn)
    if type(fn) is functools.partial and not fn.keywords:
        fn, args = fn.func, (*fn.args, *args)
    if _is_wrapper(type(fn).__call__) or _is_deep_wrapper(type(fn).__call__):
        fn = fn.__call__
    if type(fn) is MethodType:
        fn, args = fn.__func__, (fn.__self__, *args)
    return fn, args


def _is_wrapper(fn: Any) -> bool:
    """Tell whether `fn` is itself what `@tail_calls` has made."""
    return type(fn) is FunctionType and getattr(fn, _MARK, None) is fn.__code__


def _is_deep_wrapper(fn: Any) -> bool:
    """Tell whether `fn` is `@deep` around such a function."""
    return is_deep(fn) and _is_wrapper(fn.__wrapped__)


def _finish(result: Any, under_deep: bool = False) -> Any:
    """Make one tail call after another, and return the value of the last."""
    while type(result) is _Tail:
        if result.is_deep and not under_deep:  # one level stands for each `@deep` that is bypassed
            return _finish_under_deep(result, True)
        result = call(result.fn, result.args)
    return result


_finish_under_deep: Final = deep(_finish)


def tail(fn: Callable[..., T], /, *args: Any) -> T:
    """`return tail(f, x)`, in a `@tail_calls` function, is Lua's `return f(x)`.

    The function returns first, so its `with` and `finally` blocks end before `f` is called. As in
    Lua, extra arguments are dropped and missing ones are None.
    """
    caller = sys._getframe(1).f_code
    if id(caller) not in _decorated:
        raise CoroutineError(
            f"{caller.co_qualname}() cannot make a tail call; decorate it with @tail_calls"
        )
    return _Tail(fn, args)  # type: ignore[return-value]


def tail_calls(fn: F, /) -> F:
    """Let a function end with `return tail(f, x)`. Any run of such calls takes no stack.

    To its callers it is an ordinary function, which returns what the last of those calls does.
    """
    if isinstance(fn, (staticmethod, classmethod)):
        return cast(F, type(fn)(tail_calls(fn.__func__)))
    if is_deep(fn):  # which goes outside, so that it covers the tail calls too
        return cast(F, deep(tail_calls(cast(Any, fn).__wrapped__)))
    code = check_body(inspect.unwrap(fn))
    _decorated[id(code)] = code
    wrapper = with_parameters_of(fn, _WRAPPER, fn=fn, type=type, Tail=_Tail, finish=_finish)
    functools.update_wrapper(wrapper, fn)
    setattr(wrapper, _MARK, wrapper.__code__)
    return cast(F, wrapper)
