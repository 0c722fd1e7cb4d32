"""`Generator`: the protocol of PEP 342 and 479."""

import sys
import warnings
from collections import abc
from collections.abc import Callable
from contextlib import suppress
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, cast

from .._base import R, S, Ts, Y, check_body, reraise
from .._core import Envelope, Face, Fiber, GeneratorHandle, State, frames_of, new_fiber
from .prefetch import begin_prefetching, check_prefetch

_GI_STATES = {
    State.CREATED: "GEN_CREATED",
    State.SUSPENDED: "GEN_SUSPENDED",
    State.DONE: "GEN_CLOSED",
}


class Generator(GeneratorHandle, abc.Generator[Y, S, R]):
    """A generator whose body, `fn(*args)`, is a plain function that calls `yield_`.

    It has a native generator's protocol, results and errors. It is closed on leaving a `with`
    block, or when the last reference to it is dropped. `__name__` and `__qualname__` are the
    body's, and may be changed.

    :param prefetch: How many values the body may run ahead. With `thread`, it then runs beside its
        consumer, with a copy of the context variables.
    :param isolate: The body keeps a copy of its first resumer's context variables, so what it
        sets stays inside.
    :param thread: Run the body on a daemon thread of its own. Any thread may then resume it.
    """

    __slots__ = ("__name__", "__qualname__", "_end", "_items")  # the last two are for prefetch

    _thread_advice = "pass thread=True to use it from any thread"

    __name__: str
    __qualname__: str

    def __init__(
        self,
        fn: Callable[[*Ts], R],
        /,
        *args: *Ts,
        prefetch: int = 0,
        isolate: bool = False,
        thread: bool = False,
    ) -> None:
        face = None
        if prefetch != 0 or isolate or thread:
            face = Face(prefetch=check_prefetch(prefetch), isolate=isolate, thread=thread)
        make_generator(new_fiber(fn, args, check_body(fn, may_yield=True), face), fn, self)

    if TYPE_CHECKING:

        def __next__(self) -> Y: ...

        def send(self, value: S, /) -> Y: ...

        def close(self) -> R | None: ...  # type: ignore[override]

    def throw(self, /, *args: Any) -> Y:
        """Raise an exception at the pending yield, and return the next value yielded."""
        if not 1 <= len(args) <= 3:
            limit = "at most 3 arguments" if args else "at least 1 argument"
            raise TypeError(f"throw expected {limit}, got {len(args)}")
        if len(args) > 1 and sys.version_info >= (3, 12):
            warnings.warn(
                "the (type, exc, tb) signature of throw() is deprecated, "
                "use the single-arg signature instead.",
                DeprecationWarning,
                stacklevel=2,
            )
        envelope = Envelope.raising(self._error_to_throw(args))
        del args  # the error's traceback will own this frame
        # On 3.11 an unstarted native generator also turns StopIteration into RuntimeError.
        if sys.version_info < (3, 12) and self._fiber.status() is State.CREATED:
            envelope.payload = self._translate(envelope.payload)
        return cast(Y, self._throw(envelope))

    def result(self) -> R:
        """Return the body's return value. It is an error if the body has not returned."""
        return cast(R, self._result())

    @property
    def gi_running(self) -> bool:
        """Whether the body is executing, or has resumed what is."""
        return self._status() in (State.RUNNING, State.WAITING)

    @property
    def gi_suspended(self) -> bool:
        """Whether the body is stopped at a yield."""
        return self._status() is State.SUSPENDED

    @property
    def gi_state(self) -> str:
        """What `inspect.getgeneratorstate` gives, which from 3.15 reads this."""
        return _GI_STATES.get(self._status(), "GEN_RUNNING")

    @property
    def gi_code(self) -> CodeType:
        """The code of the body."""
        origin = self._fiber.origin
        return _placeholder.__code__ if isinstance(origin, str) else origin

    @property
    def gi_frame(self) -> FrameType | None:
        """The body's outermost frame: a placeholder before the start, and None at the end."""
        if self.done:
            return None
        return next(frames_of(self._fiber), _placeholder().gi_frame)

    @property
    def gi_yieldfrom(self) -> Any:
        """The iterator of the `yield_from` that the body is suspended in, or None."""
        return self._yielding_from()

    def _settle(self, envelope: Envelope) -> Any:
        if envelope.is_error:
            reraise(envelope.take())
        if (ending := self._fiber.hooks.ending) is not None:
            self._raise_loss()
            ending.check_whole()
        if envelope.payload is None:
            raise StopIteration
        raise StopIteration(envelope.take())

    def _busy(self) -> Exception:
        return ValueError("generator already executing")

    @staticmethod
    def _translate(error: BaseException) -> BaseException:
        if not isinstance(error, StopIteration):
            return error
        replacement = RuntimeError("generator raised StopIteration")
        replacement.__context__ = replacement.__cause__ = error
        return replacement


def _placeholder() -> Any:
    """Lend a code object and a frame to a `Generator` whose body has none to show."""
    yield


def make_generator(fiber: Fiber, body: Any, made: Any = None) -> Generator[Any, Any, Any]:
    """Make a `Generator` of a new fiber, or fill in `made`, and name it after the user's `body`."""
    generator: Generator[Any, Any, Any] = Generator.__new__(Generator) if made is None else made
    generator._fiber = fiber
    try:
        generator.__name__ = body.__name__
        generator.__qualname__ = body.__qualname__
    except AttributeError:  # a partial, or an object with __call__
        with suppress(AttributeError):  # a subclass may have names of its own, as properties
            generator.__qualname__ = fiber.name
            generator.__name__ = fiber.name.rpartition(".")[2]
    if fiber.batch is not None:
        begin_prefetching(generator)
    return generator
