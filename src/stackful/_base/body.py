"""Check and shape what users pass: a body, a callback's arguments, an exception to throw."""

from functools import partial
from types import CodeType, FunctionType, MethodType, TracebackType
from typing import Any, Final

NOTHING: Final[Any] = object()  # no value at all, where None would be one

# Flags of a code object. `inspect` has them, but it and `traceback` would double the time that
# `import stackful` takes, so those two are imported only where they are used.
CO_VARARGS: Final = 0x4
CO_VARKEYWORDS: Final = 0x8
CO_GENERATOR: Final = 0x20
CO_COROUTINE: Final = 0x80
CO_ASYNC_GENERATOR: Final = 0x200
NOT_PLAIN: Final = CO_GENERATOR | CO_COROUTINE | CO_ASYNC_GENERATOR
_USE_OUR_YIELD: Final = "write yield_(x) for `yield x`, or delegate to it with yield_from()"
_USE_A_LOOP: Final = "loop over it in a plain function, and pass that"


class MakesGenerators:
    """The base of a `@generator` function, whose call only makes a generator and so is no body."""

    __slots__ = ()
    __qualname__: str


def check_body(fn: Any, may_yield: bool = False) -> CodeType | str:
    """Refuse anything but a plain callable. Return its code, or its name if it has none."""
    while type(fn) is not FunctionType:
        if isinstance(fn, MethodType):
            fn = fn.__func__
        elif isinstance(fn, partial):
            fn = fn.func
        elif not callable(fn):
            raise TypeError(
                f"the body must be callable, not {type(fn).__name__}; "
                "pass the function and its arguments, as in (fn, x), not the call fn(x)"
            )
        elif isinstance(fn, MakesGenerators):
            raise TypeError(
                f"{fn.__qualname__} is a @generator function, and a body must be a plain one; "
                "call it to get its generator, or pass the undecorated function"
            )
        elif isinstance(type(fn).__call__, FunctionType):
            fn = type(fn).__call__
        else:
            return str(getattr(fn, "__qualname__", type(fn).__qualname__))
    code = fn.__code__
    if code.co_flags & NOT_PLAIN:
        if code.co_flags & CO_GENERATOR:
            raise TypeError(
                f"{fn.__qualname__} is a generator function, and a body must be a plain one; "
                + (_USE_OUR_YIELD if may_yield else _USE_A_LOOP)
            )
        raise TypeError(
            f"{fn.__qualname__} is an `async def`, and a body must be a plain function; "
            "drop the `async`, or call it from a task with tasks.await_()"
        )
    return code


def pack(args: tuple[Any, ...]) -> Any:
    """Make one value of many: none is None, one is itself, and several are a tuple."""
    return args[0] if len(args) == 1 else args or None


def positional(*args: Any, **kwargs: Any) -> Any:
    """Make an item of a callback's arguments, which must have no keywords."""
    if kwargs:
        raise TypeError(
            f"the callback was given keywords ({', '.join(kwargs)}); "
            "pass item=dict, or another function that makes an item of them"
        )
    return pack(args)


def make_exception(kind: Any, value: Any = None, traceback: Any = None) -> BaseException:
    """Build the exception that a native generator's `throw` would, with the same refusals."""
    if traceback is not None and not isinstance(traceback, TracebackType):
        raise TypeError("throw() third argument must be a traceback object")
    if isinstance(kind, BaseException):
        if value is not None:
            raise TypeError("instance exception may not have a separate value")
        error = kind
    elif isinstance(kind, type) and issubclass(kind, BaseException):
        error = _instantiate(kind, value)
    else:
        raise TypeError(
            "exceptions must be classes or instances deriving from BaseException, "
            f"not {type(kind).__name__}"
        )
    return error if traceback is None else error.with_traceback(traceback)


def _instantiate(kind: type[BaseException], value: Any) -> BaseException:
    """Return `kind(value)`, or else the failure to build it, which is thrown in its place."""
    if isinstance(value, kind):
        return value
    if value is None:
        value = ()
    args = value if isinstance(value, tuple) else (value,)
    try:
        error: object = kind(*args)
    except BaseException as failure:
        return failure
    if isinstance(error, BaseException):
        return error
    return TypeError(
        f"calling {kind!r} should have returned an instance of BaseException, "
        f"not {type(error).__name__}"
    )
