"""The classes whose hot methods the C twin has too: the bases of handles, and `emit`."""

from typing import TYPE_CHECKING, Any

from .. import switch, yields
from ..c import speedups
from ..fiber import Fiber


class Resumable:
    """The base that owns the fiber and resumes it."""

    __slots__ = ("_fiber",)
    _fiber: Fiber

    if TYPE_CHECKING:

        def _resume(self, /, value: Any = None) -> Any: ...

    else:
        _resume = switch.resume


class Iterating(Resumable):
    """Adds the hot methods of a generator."""

    __slots__ = ("_prefetched",)
    _prefetched: list[Any]  # when set: prefetched items, the next one last

    if TYPE_CHECKING:

        def __next__(self) -> Any: ...

    else:

        def __next__(self, /):
            return switch.resume(self)

    def send(self, /, *args: Any) -> Any:
        """Resume, making the pending yield return the argument."""
        if len(args) != 1:
            raise TypeError(f"generator.send() takes exactly one argument ({len(args)} given)")
        return self._resume(args[0])

    vars(send)["__text_signature__"] = "($self, value, /)"  # it counts them only for the message

    def _refill(self) -> Any:
        """Return the next item, now that `_prefetched` is empty."""
        raise NotImplementedError


class Emit(speedups.EmitBase if speedups else object):  # type: ignore[misc]
    """The C twin's `yields.Emit`: it acts as a function does, but binds to no instance."""

    __slots__ = ("__dict__", "__weakref__", "_emits_for")
    __module__ = "stackful"
    _emits_for: Fiber

    def __getattr__(self, name: str) -> Any:
        """Take `__name__`, `__wrapped__` and the like from the Python twin, unless they are set."""
        return getattr(yields.emitter(self._emits_for), name)

    def __get__(self, instance: object, owner: object = None) -> "Emit":
        return self  # `inspect.isroutine` asks for this method

    __reduce__ = yields.Emit.__reduce__
