"""`yield_from`: the delegation of PEP 380."""

import sys
from collections import abc
from collections.abc import Iterable
from functools import partial
from types import CoroutineType
from typing import Any, overload

from .._base import T, make_exception, report_unraisable, reraise
from .fiber import State
from .forward import check_may_delegate
from .handle import Handle
from .message import Envelope, raise_thrown
from .stack import hiding_own_exception
from .twins import Iterating, resume_forwarding, running, yield_


class GeneratorHandle(Iterating, Handle):  # type: ignore[misc]
    """The base of `Generator`: a handle that iterates, and whose body may be in a `yield_from`."""

    __slots__ = ()

    def _yielding_from(self) -> Any:
        """Return the iterator of the `yield_from` that the body is suspended in, or None."""
        fiber = self._fiber
        if fiber.status() is not State.SUSPENDED:
            return None
        if fiber.child is not None and fiber.child.is_forwarded():
            return fiber.child.handle()
        return fiber.delegate

    def _error_to_throw(self, args: tuple[Any, ...]) -> BaseException:
        """Return what to raise in the body for `throw(*args)`."""
        delegate = self._yielding_from()
        kind = args[0] if isinstance(args[0], type) else type(args[0])
        passes = delegate is not None and not issubclass(kind, GeneratorExit)
        throw = getattr(delegate, "throw", None) if passes else None
        return make_exception(*args) if throw is None else DelegatedThrow(throw, args)


class DelegatedThrow(BaseException):
    """Carries the arguments of `throw`, unchecked, to the `yield_from` that passes them on."""


@overload
def yield_from(iterable: abc.Generator[Any, Any, T], /) -> T: ...
@overload
def yield_from(iterable: Iterable[Any], /) -> Any: ...
def yield_from(iterable: Iterable[Any], /) -> Any:
    """Yield all that `iterable` does and return its result, as `yield from` would.

    `send`, `throw` and `close` pass through to it.
    """
    # A plain `Generator` has no overridden methods, so its yields can be forwarded. Then it most
    # often runs to its end within this one resume.
    if type(iterable).__base__ is GeneratorHandle:
        generator: GeneratorHandle = iterable  # type: ignore[assignment]
        first = resume_forwarding(generator, None)
        if type(first) is Envelope:
            return first.payload
        first = [first].pop  # so that this frame does not keep the value
        return _delegate(iterable, first, partial(resume_forwarding, generator))
    if isinstance(iterable, CoroutineType):
        raise TypeError("cannot 'yield from' a coroutine object in a non-coroutine generator")
    check_may_delegate(running())
    delegate = iter(iterable)
    return _delegate(delegate, delegate.__next__, partial(_send, delegate))


def _delegate(delegate: Any, step: Any, send: abc.Callable[[Any], Any]) -> Any:
    """Yield each item of `delegate`, and pass back to it what is sent or thrown in.

    `step` is the next call to make on it. An item travels in a list that the yield empties, so that
    this frame does not keep the item alive while it is suspended.
    """
    fiber = running()
    reply = fiber.reply
    args: Any = ()
    try:
        while True:
            try:
                item = [step(*args)]
            except StopIteration as stop:
                return stop.value
            if type(item[0]) is Envelope:
                return item[0].payload
            # The delegate runs outside these handlers, so as not to see their exception.
            try:
                args = None
                fiber.delegate = delegate
                fiber.reply = None  # or a plain `next` could not be told from a send of the reply
                args = (yield_(item.pop()),)
            except DelegatedThrow as thrown:
                step, args = _pass_on, thrown.args
            except BaseException as error:
                step, args = _pass_on, (_interrupt, (delegate, error))
            else:
                if fiber.closing and fiber.hooks.ending is not None:  # closed without an error
                    if hasattr(delegate, "close"):
                        delegate.close()
                    return None
                step = send
                if fiber.hooks.yield_override is not None:  # it has no resumer that could send
                    args = (None,)
            finally:
                fiber.delegate, fiber.reply = None, reply
            if sys.version_info < (3, 12) and args[0] is _interrupt and not _takes(*args[1]):
                step(*args)  # before 3.12, a StopIteration from here is not the result
    finally:
        args = None


def _pass_on(throw: abc.Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Pass a throw or a close to the delegate of a `yield_from`, as CPython does.

    That happens outside the body: the delegate does not see what the body is handling, and
    its error is then thrown into the body.
    """
    try:
        return hiding_own_exception(throw, *args)
    except BaseException as error:
        envelope = Envelope.raising(error)
    finally:
        del args  # the error's traceback owns this frame
    raise_thrown(envelope)


def _send(delegate: Any, value: Any) -> Any:
    return next(delegate) if value is None else delegate.send(value)


def _takes(delegate: Any, error: BaseException) -> bool:
    """Tell whether `error` goes to the delegate's `throw`."""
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
