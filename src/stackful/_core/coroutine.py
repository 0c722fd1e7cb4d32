"""`Coroutine`, and the functions that act on the running one."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, Protocol, cast, overload

from .._base import NOTHING, R, S, T, Ts, Y, arity, check_body, make_exception
from . import twins
from .chain import NoYield
from .fiber import Fiber, State
from .handle import Handle
from .lifetime.threads import running
from .message import RAISE, Envelope
from .peers import group_of


class _Yield(Protocol[S, Y]):
    def __call__(self, value: S = ...) -> Y: ...


class Coroutine(Handle, Generic[Y, S, R]):
    """A call of `fn(*args)` on a stack of its own. Nothing runs until the first resume.

    A value other than None for the first `resume` or `transfer` becomes the body's last argument.
    It is closed on leaving a `with` block, or when the last reference to it is dropped. The
    type arguments are what it yields, is sent and returns.

    :param isolate: The body keeps a copy of its first resumer's context variables, so what it
        sets stays inside.
    """

    __slots__ = ()

    @overload
    def __init__(self, fn: Callable[[*Ts], R], /, *args: *Ts, isolate: bool = False) -> None: ...
    @overload
    def __init__(self, fn: Callable[[*Ts, S], R], /, *args: *Ts, isolate: bool = False) -> None: ...
    def __init__(self, fn: Any, /, *args: Any, isolate: bool = False) -> None:  # type: ignore[misc]
        self._fiber = fiber = Fiber(fn, args, check_body(fn, may_yield=True))
        fiber.symmetric = True
        if isolate:
            fiber.context = NOTHING

    if TYPE_CHECKING:

        def resume(self, value: S | None = None) -> Y | R: ...

        def close(self) -> R | None: ...

    else:
        resume = Handle._resume

    def throw(self, exc: BaseException | type[BaseException]) -> Y | R:
        """Raise `exc` at the pending yield, and go on as `resume` does."""
        envelope = Envelope(RAISE, make_exception(exc))
        del exc  # its traceback will own this frame
        return cast("Y | R", self._throw(envelope))

    def result(self) -> R:
        """Return the body's return value. It is an error if the body has not returned."""
        return cast(R, self._result())

    def _first_arguments(self, value: Any) -> tuple[Any, ...]:
        fn, args = self._fiber.fn, self._fiber.args
        if args is None:  # another thread has just closed it
            raise self._busy()
        least, most = arity(fn, False)
        if most > 255:  # it has `*args`, and may be a decorator that passes them on
            most = arity(fn, True)[1]
        if not least <= len(args) + 1 <= most:
            raise TypeError(
                "can't send non-None value to a just-started coroutine whose body cannot take it "
                f"as its last argument; give {self._fiber.name}() a parameter for it, or send None"
            )
        return (*args, value)

    def _keep_failure(self, error: BaseException | None) -> None:
        """Store an error in the finished fiber's `failure`, for Lua's face. None clears it."""
        self._fiber.failure = error

    @property
    def state(self) -> State:
        """Where it is in its life."""
        return self._fiber.status()

    @property
    def last_peer(self) -> "Coroutine[Any, Any, Any]":
        """The peer that ran last: resume that one to go on where the peers stopped.

        It is this one if it has no peers, or if that one has been dropped.
        """
        group = group_of(self._fiber)
        last = None if group is None else group.last()
        return self if last is None else cast("Coroutine[Any, Any, Any]", last)

    @property
    def yield_(self) -> _Yield[Y, S]:
        """`co.yield_(value=None)` suspends this coroutine, through any that it has resumed.

        Keeping this function does not keep the coroutine alive.
        """
        return twins.yielder(self._fiber)


if TYPE_CHECKING:

    def transfer(
        co: Coroutine[Any, T, Any],
        value: T | None = None,
        *,
        throw: BaseException | type[BaseException] | None = None,
        leaving: Coroutine[Any, Any, Any] | None = None,
    ) -> Any: ...

else:
    transfer = twins.transfer


def current() -> Coroutine[Any, Any, Any] | None:
    """Return the `Coroutine` whose body is running.

    It is None in plain code, and directly in the body of a generator, a pull or a task.
    """
    fiber = running()
    if not fiber.symmetric:
        return None
    handle = cast("Coroutine[Any, Any, Any]", fiber.handle())
    if fiber.dropped and not fiber.closing:  # dropped while it ran: the caller may now keep it
        fiber.handle_ref, fiber.dropped = weakref.ref(handle, fiber), False
    return handle


def no_yield() -> AbstractContextManager[None, None]:
    """Make any yield or wait that would suspend the `with` block a `CoroutineError`.

    Coroutines resumed inside the block may still yield to it.
    """
    return NoYield("that would suspend a no_yield() block; move it out of the block", waits=True)
