"""The decorator, which counts a fiber's levels and decides at each one where it is to run."""

import functools
from types import (
    BuiltinFunctionType,
    FunctionType,
    MethodDescriptorType,
    MethodWrapperType,
    WrapperDescriptorType,
)
from typing import Final, cast
from weakref import WeakSet

from ..._base import F, with_parameters_of
from ..._base.body import NOT_PLAIN
from ..twins import running
from .further import call_further, has_room

# The body of the wrapper: `with_parameters_of` explains `$` and the braces.
# Late in shutdown greenlet has no running stack to give, and the call is a plain one.
# The second `except` clause takes the wrapper's own frame out of the traceback.
_WRAPPER: Final = """
    try:
        $me = $running()
    except $Exception:
        $me = None
    if $me is None:
        return $fn({arguments})
    $before = $me.levels
    try:
        $me.levels = $before + 1
        if $has_room($me):
            return $fn({arguments})
        return $call_further($me, lambda {defaults}: $fn({arguments}))
    except $BaseException as $error:
        $BaseException.with_traceback($error, $error.__traceback__.tb_next)
        raise
    finally:
        $me.levels = $before
"""

_NAMES: Final = {
    "running": running,
    "has_room": has_room,
    "call_further": call_further,
    "Exception": Exception,
    "BaseException": BaseException,
}
_BUILT_IN: Final = (
    BuiltinFunctionType,
    MethodDescriptorType,
    MethodWrapperType,
    WrapperDescriptorType,
)

_wrappers: WeakSet[object] = WeakSet()  # all that `deep` has made


def is_deep(fn: object) -> bool:
    """Tell whether `fn` is itself what `@deep` has made, and not another wrapper around that."""
    return type(fn) is FunctionType and fn in _wrappers


def deep(fn: F, /) -> F:
    """Let a function or method recurse past the recursion limit, and past the end of the C stack.

    When it nears either, the call goes on on a fresh stack. It may yield, transfer or wait from
    there, and errors, cancel scopes and context variables are as in a plain call. One decorated
    function in each cycle of calls is enough.

    It is a `RecursionError` to go 2,000,000 levels down, or before that to fill 3.6 GB of stacks,
    or about half of the address space that is left.
    """
    if isinstance(fn, (staticmethod, classmethod)):
        return cast(F, type(fn)(deep(fn.__func__)))
    if not callable(fn) or isinstance(fn, type):
        raise TypeError(f"@deep takes a function or a method, not {fn!r}; put it above a `def`")
    code = getattr(fn, "__code__", None)
    if getattr(code, "co_flags", 0) & NOT_PLAIN:
        raise TypeError(
            f"a call of {fn.__qualname__} only makes a generator or a coroutine, so @deep cannot "
            "help it; recurse in a plain function, which may call yield_() or tasks.await_()"
        )
    if isinstance(_innermost(fn), _BUILT_IN):
        raise TypeError(
            f"@deep cannot reach the recursion inside {fn!r}, which is built in; decorate a "
            "function of your own that is in each cycle of calls, or make the call on a thread "
            "with a large stack"
        )
    wrapper = with_parameters_of(fn, _WRAPPER, fn=fn, **_NAMES)
    _wrappers.add(wrapper)
    functools.update_wrapper(wrapper, fn)
    _share_methods(wrapper, fn)
    return cast(F, wrapper)


def _innermost(fn: object) -> object:
    while isinstance(fn, functools.partial):
        fn = fn.func
    return fn


def _share_methods(wrapper: FunctionType, fn: object) -> None:
    """Give the wrapper the public methods of a callable object, such as `cache_clear`."""
    for name in dir(type(fn)):
        if not name.startswith("_") and callable(getattr(type(fn), name, None)):
            setattr(wrapper, name, getattr(fn, name))
