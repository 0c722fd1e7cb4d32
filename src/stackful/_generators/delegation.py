"""`yield_from`: the delegation of PEP 380."""

from __future__ import annotations

import sys
from collections import abc
from collections.abc import Iterable
from functools import partial
from types import CoroutineType
from typing import Any, TypeVar, overload

from .._base import CoroutineError, report_unraisable, reraise
from .._core import Signal, obstacle, running, send_through, yield_
from .generator import DelegatedThrow, Generator

T = TypeVar("T")


@overload
def yield_from(iterable: abc.Generator[Any, Any, T], /) -> T: ...
@overload
def yield_from(iterable: Iterable[Any], /) -> Any: ...
def yield_from(iterable: Iterable[Any], /) -> Any:
    """Yield all that `iterable` does and return its result, as `yield from` would.

    `send`, `throw` and `close` pass through to it.
    """
    if type(iterable) is Generator:  # which most often runs to its end within this one call
        first = send_through(iterable, None)
        if type(first) is Signal:
            return first.payload
        first = [first].pop  # so that this frame does not keep the value
        return _delegate(iterable, first, partial(send_through, iterable))
    if isinstance(iterable, CoroutineType):
        raise TypeError("cannot 'yield from' a coroutine object in a non-coroutine generator")
    if reason := obstacle(running()):
        raise CoroutineError(f"cannot yield: {reason}")
    delegate = iter(iterable)
    return _delegate(delegate, delegate.__next__, partial(_send, delegate))


def _delegate(delegate: Any, step: Any, send: abc.Callable[[Any], Any]) -> Any:
    """Yield what `step()` gives, and then what the delegate makes of each answer."""
    fiber = running()
    args: Any = ()
    try:
        while True:
            try:
                item = [step(*args)]
            except StopIteration as stop:
                return stop.value
            if type(item[0]) is Signal:
                return item[0].payload
            # The delegate runs outside these handlers, so as not to see their exception.
            try:
                args = None
                args = (fiber.yield_for(delegate, yield_, item),)
            except DelegatedThrow as thrown:
                step, args = fiber.pass_on, thrown.args
            except BaseException as error:
                step, args = fiber.pass_on, (_interrupt, (delegate, error))
            else:
                if fiber.closing and fiber.ending is not None:  # a pull's soft stop
                    if hasattr(delegate, "close"):
                        delegate.close()
                    return None
                step, args = send, (None,) if args[0] is fiber.reply else args
            if sys.version_info < (3, 12) and args[0] is _interrupt and not _takes(*args[1]):
                step(*args)  # before 3.12, a StopIteration from here is not the result
    finally:
        args = None


def _send(delegate: Any, value: Any) -> Any:
    return next(delegate) if value is None else delegate.send(value)


def _takes(delegate: Any, error: BaseException) -> bool:
    return not isinstance(error, GeneratorExit) and hasattr(delegate, "throw")


def _interrupt(delegate: Any, error: BaseException) -> Any:
    """Pass on an exception that arrived at the yield."""
    try:
        if _takes(delegate, error):
            return delegate.throw(error)
        if isinstance(error, GeneratorExit):
            try:
                close = getattr(delegate, "close", None)
            except Exception as failure:
                report_unraisable(failure, delegate)
            else:
                if close is not None:
                    close()
        reraise(error)
    finally:
        del error
