"""What every user-facing coroutine object shares, on whichever twin of the switch runs."""

from __future__ import annotations

import sys
from types import GenericAlias
from typing import TYPE_CHECKING, Any, ClassVar, Self

from .._base import NOTHING, CoroutineError, reraise
from . import switch
from .c import speedups
from .chain import MAX_DEPTH
from .fiber import Fiber, State
from .lifetime.collector import collecting, collection
from .lifetime.pool import call_body
from .message import CLOSE, RAISE, RETURN, RETURNED_NONE, Signal
from .record import CREATED, DONE, SUSPENDED

if TYPE_CHECKING or speedups is None:
    from .lifetime.threads import running as running
    from .switch import emitter as emitter
    from .switch import resume_or as resume_or
    from .switch import transfer as transfer
    from .switch import wait as wait
    from .switch import yield_ as yield_
    from .switch import yield_named as yield_named
    from .switch import yield_or as yield_or
    from .switch import yielder as yielder

    class Resumable:
        """The base that owns the fiber and resumes it."""

        __slots__ = ("_fiber",)
        _fiber: Fiber

        _resume = switch.resume

    class Iterating(Resumable):
        """Adds the hot methods of a generator."""

        __slots__ = ("_ready",)
        _ready: list[Any]  # when set: prefetched items, the next one last

        __next__ = switch.resume

        def send(self, /, *args: Any) -> Any:
            """Resume, making the pending yield return the argument."""
            if len(args) != 1:
                raise TypeError(f"generator.send() takes exactly one argument ({len(args)} given)")
            return self._resume(args[0])

else:
    speedups.configure(switch, call_body, RETURNED_NONE, NOTHING, collecting, MAX_DEPTH)
    Resumable, Iterating = speedups.Resumable, speedups.Iterating
    emitter, yielder, yield_named = speedups.emitter, speedups.yielder, speedups.yield_named
    transfer, wait, yield_ = speedups.transfer, speedups.wait, speedups.yield_
    resume_or, yield_or, running = speedups.resume_or, speedups.yield_or, speedups.running


class Handle(Resumable):
    """The object whose last reference keeps a coroutine open."""

    __slots__ = ("__weakref__",)

    _noun: ClassVar[str] = "coroutine"
    _thread_advice: ClassVar[str] = "resume it there, or use a Generator with thread=True"

    if not TYPE_CHECKING:
        # Unlike typing.Generic on 3.11, this lets trailing type arguments be left out.
        __class_getitem__ = classmethod(GenericAlias)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._fiber.name} {self._fiber.status().value}>"

    def __reduce__(self) -> Any:
        raise TypeError(f"cannot pickle or copy {type(self).__name__!r} object")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def done(self) -> bool:
        """Whether the body has returned, failed or been closed."""
        return self._fiber.status() is State.DONE

    def close(self) -> Any:
        """Raise `GeneratorExit` at the pending yield, and return what the body then returns."""
        fiber = self._fiber
        if fiber.state == CREATED:
            fiber.discard()
        # At its very end it lets go of its body, whose owner's finaliser may then call this.
        if fiber.state == DONE or (fiber.fn is None and fiber is running()):
            return None
        if fiber.state == SUSPENDED and collection():
            fiber.on_drop(None)
            return None
        if fiber.drops and fiber.thread is running().thread and not collection():
            fiber.thread.drain()
            if fiber.state == DONE:
                return None
        try:
            value = self._resume(Signal(CLOSE, sys.exception()))
        finally:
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
        if self._fiber.state == CREATED:
            self._fiber.discard()
        if self._fiber.state == DONE:
            reraise(signal.take())
        return self._resume(signal)

    def _settle(self, signal: Signal) -> Any:
        """Return or raise for a resume that did not end at a yield."""
        if signal.kind is RETURN:
            return signal.take()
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
