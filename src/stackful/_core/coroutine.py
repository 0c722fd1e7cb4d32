"""`Coroutine`, and the functions that speak of the running one."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVarTuple, cast

from .._base import R, S, Y, check_body, make_exception
from .fiber import Fiber, State
from .handle import Handle
from .lifetime.threads import running
from .message import RAISE, Signal
from .twins import transfer as _transfer
from .twins import yielder

Ts = TypeVarTuple("Ts")


class _Yield(Protocol):
    def __call__(self, value: Any = None) -> Any: ...


class Coroutine(Handle, Generic[Y, S, R]):
    """A call of `fn(*args)` on a stack of its own. Nothing runs until the first resume.

    It is closed on leaving a `with` block, or when the last reference to it is dropped. The
    type arguments are what it yields, is sent and returns.
    """

    __slots__ = ()
    __module__ = "stackful"

    def __init__(self, fn: Callable[[*Ts], R], /, *args: *Ts) -> None:
        self._fiber = fiber = Fiber(fn, args, check_body(fn))
        fiber.symmetric = True

    if TYPE_CHECKING:

        def resume(self, value: S | None = None) -> Y | R: ...

        def close(self) -> R | None: ...

    else:
        resume = Handle._resume

    def throw(self, exc: BaseException | type[BaseException]) -> Y | R:
        """Raise `exc` at the pending yield, and go on as `resume` does."""
        signal = Signal(RAISE, make_exception(exc))
        del exc  # its traceback will own this frame
        value: Y | R = self._throw(signal)
        return value

    def result(self) -> R:
        """Return the body's return value. It is an error if the body has not returned."""
        value: R = self._result()
        return value

    @property
    def state(self) -> State:
        """Where it is in its life."""
        return self._fiber.status()

    @property
    def yield_(self) -> _Yield:
        """`co.yield_(value=None)` suspends this coroutine, through any that it has resumed.

        Keeping this function does not keep the coroutine alive.
        """
        return yielder(self._fiber)


if TYPE_CHECKING:

    def transfer(co: Coroutine[Any, Any, Any], value: Any = None) -> Any: ...

else:
    transfer = _transfer


def current() -> Coroutine[Any, Any, Any] | None:
    """Return the `Coroutine` whose body is running.

    It is None in plain code, and directly in the body of a generator, a pull or a task.
    """
    fiber = running()
    if not fiber.symmetric:
        return None
    handle = cast("Coroutine[Any, Any, Any]", fiber.handle())
    if fiber.dropped and not fiber.closing:  # dropped while it ran: the caller may now keep it
        fiber.owner, fiber.dropped = weakref.ref(handle, fiber), False
    return handle


class Barrier:
    """A block that no yield or wait may suspend."""

    __slots__ = ("_fibers", "_reason")

    def __init__(self, reason: str) -> None:
        self._reason = reason
        self._fibers: list[Fiber] = []

    def __enter__(self) -> None:
        self._fibers.append(running())
        self._fibers[-1].bar(self._reason, waits=True)

    def __exit__(self, *exc_info: object) -> None:
        # A native generator can carry the block to another fiber before it ends.
        here = running()
        fiber = here if here in self._fibers else self._fibers[-1]
        self._fibers.remove(fiber)
        fiber.unbar(self._reason)


def no_yield() -> AbstractContextManager[None, None]:
    """Make any yield or wait that would suspend the `with` block a `CoroutineError`.

    Coroutines resumed inside the block may still yield to it.
    """
    return Barrier("that would suspend a no_yield() block; move it out of the block")
