"""What every user-facing coroutine object shares, on whichever twin of the switch runs."""

from __future__ import annotations

import sys
from types import GenericAlias
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .._base import NOTHING, CoroutineError, error_chain, pack, reraise
from .fiber import Fiber, State
from .lifetime.collector import collection
from .message import CLOSE, RAISE, RETURN, VALUES, Signal
from .twins import Resumable, running


class Handle(Resumable):
    """The object whose last reference keeps a coroutine open."""

    __slots__ = ("__weakref__",)

    _noun: ClassVar[str] = "coroutine"
    _thread_advice: ClassVar[str] = "resume it there, or use a Generator with thread=True"

    if not TYPE_CHECKING:
        # Unlike typing.Generic on 3.11, this lets trailing type arguments be left out.
        __class_getitem__ = classmethod(GenericAlias)

    @classmethod
    def _stand_in(cls, fiber: Fiber) -> Handle:
        """Make a handle in place of one that was dropped.

        A user's subclass may need arguments, or have a finaliser that has already run, so this
        is of the nearest class that is ours.
        """
        ours = (c for c in cls.__mro__ if c.__module__.partition(".")[0] == "stackful")
        handle = Resumable.__new__(next(c for c in ours if issubclass(c, Handle)))
        handle._fiber = fiber
        return handle

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._fiber.name} {self._fiber.status().value}>"

    def __reduce__(self) -> Any:
        raise TypeError(f"cannot pickle or copy {type(self).__name__!r} object")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        handled = sys.exception()
        try:
            self.close()
        except BaseException as error:
            _keep_in_context(error, handled)
            raise

    @property
    def done(self) -> bool:
        """Whether the body has returned, failed or been closed."""
        return self._fiber.status() is State.DONE

    def close(self) -> Any:
        """Raise `GeneratorExit` at the pending yield, and return what the body then returns."""
        fiber = self._fiber
        # A fiber that is ending clears `fn`, and that may free an object whose __del__ calls this.
        if fiber.discard() or (fiber.fn is None and fiber is running()) or fiber.put_off_close():
            return None
        if fiber.drops and fiber.thread is running().thread and not collection():
            fiber.thread.drain()
        handled = sys.exception()
        try:
            value = self._resume(Signal(CLOSE, handled))
        except BaseException as error:
            if fiber.ending is not None:  # a pull's body often runs C code, which drops contexts
                _keep_in_context(error, handled)
            raise
        finally:
            del handled
            ignored = fiber.status() is State.SUSPENDED
            if ignored:
                fiber.closing = False
        if ignored:
            raise self._ignored_close()
        return value

    def _result(self) -> Any:
        fiber = self._fiber
        if fiber.result is NOTHING or not self.done:
            why = "it failed or was closed" if self.done else "run it to its end first"
            raise CoroutineError(f"{self!r} has no result, as its body has not returned; {why}")
        return fiber.result

    def _throw(self, signal: Signal) -> Any:
        if self._fiber.discard():
            reraise(signal.take())
        return self._resume(signal)

    def _settle(self, signal: Signal) -> Any:
        """Return or raise for a resume that was answered by a signal."""
        if signal.kind is RETURN:
            return signal.take()
        if signal.kind is VALUES:
            return pack(signal.take())
        if signal.kind is RAISE:
            reraise(signal.take())
        raise CoroutineError(f"cannot resume {self!r}; check `done` first, or make a new one")

    def _take_first(self, value: Any) -> None:
        """Deal with a value sent to one that has not started."""
        raise TypeError(f"can't send non-None value to a just-started {self._noun}")

    def _busy(self) -> Exception:
        """Make the error for resuming or closing one that is on a chain."""
        return CoroutineError(
            f"cannot resume or close {self!r}: it is already on a chain of resumes; "
            "wait until it yields, or resume the coroutine that holds it"
        )

    def _ignored_close(self) -> RuntimeError:
        return RuntimeError("generator ignored GeneratorExit")

    @staticmethod
    def _translate(error: BaseException) -> BaseException:
        """Return what the resumer should see of an error that left the body."""
        return error


def _keep_in_context(error: BaseException, handled: BaseException | None) -> None:
    """Keep what the closer was handling in the traceback, though C code may have cut the chain."""
    chain, earlier = error_chain(error), error_chain(handled)
    *_, oldest = chain.values()
    if earlier and oldest.__context__ is None and chain.keys().isdisjoint(earlier):
        object.__setattr__(oldest, "__context__", handled)  # its class may be frozen
