"""Events, locks and semaphores. Each serves its waiters in order of arrival."""

from __future__ import annotations

import operator
from collections import OrderedDict
from typing import Any

from .._base import NOTHING, CoroutineError, uninterruptible
from .._core import Fiber, running
from ._kernel import (
    Owned,
    Queue,
    Runner,
    Task,
    Waiter,
    WouldBlock,
    begin_wait,
    runner_of,
    wake_all,
    wake_first,
)

Holder = Task[Any] | Fiber  # a root fiber stands for plain code, with or without a loop


@uninterruptible
class Event(Owned):
    """A flag that tasks can wait for. Once set it stays set."""

    __slots__ = ("_set", "_waiters")
    __module__ = "stackful.tasks"

    def __init__(self) -> None:
        super().__init__()
        self._set = False
        self._waiters: Queue = OrderedDict()

    def __repr__(self) -> str:
        return f"<Event {'set' if self._set else 'unset'} at {id(self):#x}>"

    def is_set(self) -> bool:
        """Tell whether it has been set."""
        return self._set

    def set(self) -> None:
        """Set it, and wake all who wait."""
        self._check_thread()
        self._set = True
        wake_all(self._waiters)

    def wait(self) -> None:
        """Wait until it is set."""
        runner = begin_wait(self)
        if not self._set:
            runner.spare.park(self._waiters, "the setting of", self)

    def _poll(self, runner: Runner) -> Any:
        self._bind(runner.engine)
        return None if self._set else NOTHING

    def _enlist(self, waiter: Waiter) -> None:
        waiter.join(self._waiters, self)


@uninterruptible
class _Permit(Owned):
    """What is acquired and released. A release passes it straight to the first waiter."""

    __slots__ = ("_waiters",)

    def __init__(self) -> None:
        super().__init__()
        self._waiters: Queue = OrderedDict()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exc_info: object) -> None:
        self.release()

    def acquire(self) -> None:
        """Take it, waiting until it is free."""
        runner = begin_wait(self)
        taker = _holder(runner)
        if not self._try(taker):
            runner.spare.park(self._waiters, "the release of", self, taker)

    def acquire_nowait(self) -> None:
        """Take it, or raise `WouldBlock`."""
        self._check_thread()
        if not self._try(_holder(runner_of(running()))):
            raise WouldBlock(f"{self!r} is not free; acquire() would wait")

    def release(self) -> None:
        raise NotImplementedError

    def _try(self, taker: Holder) -> bool:
        raise NotImplementedError


@uninterruptible
def _holder(runner: Runner | None) -> Holder:
    """Return the running task, or what stands for the plain code that is running."""
    return running().root() if runner is None or runner.plain else runner.task


@uninterruptible
class Lock(_Permit):
    """Held by one task at a time, which alone may release it. Use it in a `with` block."""

    __slots__ = ("_owner",)
    __module__ = "stackful.tasks"

    def __init__(self) -> None:
        super().__init__()
        self._owner: Holder | None = None

    def __repr__(self) -> str:
        state = "free" if self._owner is None else f"held by {self._owner.name}"
        return f"<Lock {state} at {id(self):#x}>"

    def locked(self) -> bool:
        """Tell whether it is held."""
        return self._owner is not None

    def release(self) -> None:
        """Give it up."""
        self._check_thread()
        caller = _holder(runner_of(running()))
        # A generator that is dropped while it holds the lock unwinds under whoever dropped it.
        if self._owner is None or not (self._owner is caller or running().dropped):
            raise CoroutineError(
                f"cannot release {self!r}: only the task that acquired it may; "
                "use a Semaphore(1) to pass it between tasks"
            )
        self._owner = wake_first(self._waiters) if self._waiters else None

    def _try(self, taker: Holder) -> bool:
        if self._owner is taker:
            raise CoroutineError(f"this task already holds {self!r}; release it first")
        if self._owner is None:
            self._owner = taker
        return self._owner is taker


@uninterruptible
class Semaphore(_Permit):
    """Held by at most `value` tasks at a time. Any task may release it."""

    __slots__ = ("_value",)
    __module__ = "stackful.tasks"

    def __init__(self, value: int = 1) -> None:
        if operator.index(value) < 0:
            raise ValueError(f"a Semaphore's value must be 0 or more, not {value}")
        super().__init__()
        self._value = value

    def __repr__(self) -> str:
        return f"<Semaphore with {self._value} free at {id(self):#x}>"

    @property
    def value(self) -> int:
        """How many more may acquire it without waiting."""
        return self._value

    def release(self) -> None:
        """Let one more task have it."""
        self._check_thread()
        if self._waiters:
            wake_first(self._waiters)
        else:
            self._value += 1

    def _try(self, taker: Holder) -> bool:
        free = self._value > 0
        self._value -= free
        return free
