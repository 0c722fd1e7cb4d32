"""The mark on code that a signal handler's exception must not cut short."""

from types import CodeType, FrameType, FunctionType
from typing import Any, TypeVar

T = TypeVar("T")

# By id, because equal code objects from different files compare equal.
_marked: dict[int, CodeType] = {}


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


def is_uninterruptible(frame: FrameType) -> bool:
    """Tell whether a frame runs marked code."""
    return id(frame.f_code) in _marked


def _mark(code: CodeType) -> None:
    _marked[id(code)] = code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            _mark(inner)
