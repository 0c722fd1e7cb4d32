"""The marks that tell where a signal handler's exception may cut code short."""

from collections.abc import Callable
from types import CodeType, FrameType, FunctionType
from typing import Any, Literal

from .typevars import F, T

# By id, because equal code objects from different files compare equal.
_marked: dict[int, CodeType] = {}
_reopened: set[int] = set()


def uninterruptible(target: T) -> T:
    """Mark a function, or all the methods of a class. The mark costs nothing when they run.

    While tasks run, control-C is put off in marked code and in whatever that calls.
    """
    for member in vars(target).values() if isinstance(target, type) else [target]:
        parts: list[Any] = [member.fget, member.fset] if isinstance(member, property) else [member]
        for function in parts:
            while hasattr(function, "__wrapped__"):  # a static method, or a context manager
                function = function.__wrapped__
            if isinstance(function, FunctionType):
                _mark(function.__code__)
    return target


def interruptible(function: F) -> F:
    """Mark a function that calls users' code: `uninterruptible` does not reach through it."""
    _reopened.add(id(function.__code__))
    return function


def mark_of(frame: FrameType) -> Literal["interruptible", "uninterruptible"] | None:
    """Return the mark that a frame's code has, if any."""
    code = id(frame.f_code)
    if code in _reopened:
        return "interruptible"
    return "uninterruptible" if code in _marked else None


@interruptible
def call_user(fn: Callable[..., T], args: tuple[Any, ...] = ()) -> T:
    """Call a user's `fn(*args)` from protected code, so that control-C can stop it."""
    # A call with a star may take C stack, which every switch would have to copy.
    if not args:
        return fn()
    if len(args) == 1:
        return fn(args[0])
    return fn(*args)


def _mark(code: CodeType) -> None:
    """Mark this code, and the functions and comprehensions that are nested in it."""
    _marked[id(code)] = code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            _mark(inner)
