"""What a face is built from: a `Face` that describes it, a fiber, and the `Handle` users hold."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from contextvars import Context
from types import CodeType, GenericAlias
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from .._base import (
    NOTHING,
    CoroutineError,
    error_chain,
    keep_context,
    pack,
    reraise,
    uninterruptible,
)
from .fiber import Batch, Ending, Fiber, Hooks, State
from .lifetime.body import discard
from .lifetime.collector import current_collection
from .message import CLOSE, RAISE, RETURN, VALUES, Envelope
from .threaded.resumer import ThreadedFiber
from .twins import Resumable, running


class Face(NamedTuple):
    """How one kind of coroutine starts, yields and ends."""

    arguments: Callable[[Fiber], tuple[Any, ...]] | None = None
    """Makes the body's arguments when it starts. Made sooner, they would form a reference cycle."""
    yield_override: Callable[..., Any] | None = None
    """Is called in place of `yield_` and `emit`. The face itself suspends with `yield_named`."""
    item: Callable[..., Any] | None = None
    """Makes the value to yield from the arguments of `yield_` or `emit`."""
    reply: Any = None
    """What a yield returns in place of None."""
    ending: Ending | None = None
    """How a close reaches the body, in place of a plain `GeneratorExit`."""
    prefetch: int = 0
    """Let the body run this many values ahead: in `fiber.batch`, unless it has a thread."""
    isolate: bool = False
    """Keep a copy of the first resumer's context, and borrow no other."""
    thread: bool = False
    """Run the body on a thread of its own."""
    on_close: Callable[[], object] | None = None
    """Makes a body with a thread of its own return, as it is closed."""


def new_fiber(
    fn: Any,
    args: tuple[Any, ...],
    origin: CodeType | str,
    face: Face | None = None,
    kwargs: dict[str, Any] | None = None,
) -> Fiber:
    """Make the fiber of `fn(*args, **kwargs)`. `origin` is what `check_body` gave."""
    fiber = Fiber(fn, args, origin) if face is None else _fiber_with(face, fn, args, origin)
    if kwargs:
        fiber.args, fiber.names = (*args, *kwargs.values()), tuple(kwargs)
    return fiber


def _fiber_with(face: Face, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> Fiber:
    fiber: Fiber
    if face.thread:
        fiber = ThreadedFiber(fn, args, origin, face.prefetch, face.on_close)
    else:
        fiber = Fiber(fn, args, origin)
        if face.prefetch:
            fiber.batch = Batch(face.prefetch)
    hooks = face.arguments, face.yield_override, face.item, face.ending
    if hooks != (None, None, None, None):
        fiber.hooks = Hooks(*hooks)
    fiber.reply = face.reply
    if face.isolate:
        fiber.context = NOTHING
    return fiber


class Handle(Resumable):
    """The object whose last reference keeps a coroutine open."""

    __slots__ = ("__weakref__",)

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
        return f"<{type(self).__name__} {self._fiber.name} {self._status().value}>"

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
        return self._status() is State.DONE

    def _status(self) -> State:
        """Return its state as users see it."""
        return self._fiber.status()

    def close(self) -> Any:
        """Raise `GeneratorExit` at the pending yield, and return what the body then returns."""
        fiber = self._fiber
        if discard(fiber):
            return None if fiber.hooks.ending is None else self._raise_loss()
        if current_collection() and fiber.awaits_close():
            return fiber.on_drop(None)  # no switch is safe now, so close it after the collection
        # A body that has ended clears `fn`, which may free an object whose __del__ calls this.
        if fiber.fn is None and fiber is running():
            return None
        if fiber.drops and fiber.thread is running().thread and not current_collection():
            fiber.thread.close_drops()
        handled = sys.exception()
        try:
            value = self._resume(Envelope(CLOSE, handled))
            self._raise_loss()
        except BaseException as error:
            # A pull's body often runs C code, which loses __context__.
            if fiber.hooks.ending is not None:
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

    def _raise_loss(self) -> None:
        """Now that the body has ended, raise an error that cost an item, if none has been seen."""
        if (loss := self._fiber.take_loss()) is not None:
            try:
                reraise(loss)
            finally:
                del loss  # its traceback owns this frame

    def _result(self) -> Any:
        """Return what the body returned, or refuse if it has not."""
        fiber = self._fiber
        if fiber.result is NOTHING or not self.done:
            why = "it failed or was closed" if self.done else "run it to its end first"
            raise CoroutineError(f"{self!r} has no result, as its body has not returned; {why}")
        return fiber.result

    def _throw(self, envelope: Envelope) -> Any:
        """Raise the envelope's error in the body, or here if the body is unstarted or done."""
        if discard(self._fiber):
            reraise(envelope.take())
        return self._resume(envelope)

    def _if_dropped_unstarted(self, callback: Callable[[object], None]) -> None:
        """Call `callback` if this is freed before it has been started or closed."""
        self._fiber.handle_ref = weakref.ref(self, callback)

    def _settle(self, envelope: Envelope) -> Any:
        """Turn an envelope from the body into what the resume returns or raises."""
        if envelope.kind is RETURN:
            return envelope.take()
        if envelope.kind is VALUES:
            return pack(envelope.take())
        if envelope.kind is RAISE:
            reraise(envelope.take())
        raise CoroutineError(f"cannot resume {self!r}; check `done` first, or make a new one")

    def _first_arguments(self, value: Any) -> tuple[Any, ...]:
        """Return the body's arguments, where its first resume sends a value other than None."""
        raise TypeError("can't send non-None value to a just-started generator")

    def _busy(self) -> Exception:
        """Make the error for resuming or closing one that is on a chain."""
        return CoroutineError(
            f"cannot resume or close {self!r}: it is already on a chain of resumes; "
            "wait until it yields, or resume the coroutine that holds it"
        )

    def _ignored_close(self) -> RuntimeError:
        """Make the error for a body that yields when it is closed."""
        return RuntimeError("generator ignored GeneratorExit")

    @staticmethod
    def _translate(error: BaseException) -> BaseException:
        """Return what the resumer should see of an error that left the body."""
        return error


def _keep_in_context(error: BaseException, handled: BaseException | None) -> None:
    """Put `handled` back at the end of the error's chain of contexts, if C code has lost it."""
    chain, earlier = error_chain(error), error_chain(handled)
    *_, oldest = chain.values()
    if earlier and chain.keys().isdisjoint(earlier):
        keep_context(oldest, handled)


@uninterruptible
class Scheduled(Handle):
    """The handle of a coroutine that a scheduler owns and resumes.

    Such a coroutine belongs to no one resumer. So it keeps a context of its own, does not see what
    its resumer is handling, is never collected, and is suspended only by `wait`.
    """

    __slots__ = ()

    @staticmethod
    def _new_fiber(
        fn: Callable[[], object], origin: CodeType | str, context: Context, no_yield: str
    ) -> Fiber:
        """Make its fiber. `no_yield` is the reason that refuses any yield across it."""
        fiber = Fiber(fn, (), origin)
        fiber.context = context
        fiber.scheduled = True
        fiber.no_yields = (no_yield,)
        return fiber

    @staticmethod
    def _free_some_stacks() -> None:
        """Free a few of the stacks that a burst of these has left. Call it now and then."""
        running().thread.pool.shrink()

    def _disown(self) -> None:
        """Let this handle be freed without that closing the body, which is about to return."""
        self._fiber.handle_ref = None
