"""Events, locks and semaphores. Each serves its waiters in order of arrival."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from ..._base import NOTHING, CoroutineError, thread_ident, uninterruptible
from ..._core import Fiber, running
from .._kernel import Engine, Runner, Task, begin_wait, runner_of
from .sources import LoopBound, WouldBlock

Holder = Task[Any] | Fiber  # a root fiber stands for plain code, with or without a loop


@uninterruptible
class Event(LoopBound):
    """A flag that tasks can wait for. Once set it stays set."""

    _set = False

    def __repr__(self) -> str:
        return f"<Event {'set' if self._set else 'unset'} at {id(self):#x}>"

    def is_set(self) -> bool:
        """Tell whether it has been set."""
        return self._set

    def set(self) -> None:
        """Set it, and wake all who wait."""
        self._check_thread()
        self._set = True
        self._waiters.wake_all()

    def wait(self) -> None:
        """Wait until it is set."""
        runner = begin_wait(self)
        if not self._set:
            runner.reusable_waiter.park(self._waiters, "the setting of", self)

    def _poll(self, runner: Runner) -> Any:
        self._bind(runner.engine)
        return None if self._set else NOTHING


@uninterruptible
class _Permit(LoopBound):
    """What is acquired and released. A release passes it straight to the first waiter."""

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.release()

    def acquire(self) -> None:
        """Take it, waiting until it is free."""
        runner = begin_wait(self)
        if not self._try(runner):
            self._wait(runner)

    def acquire_nowait(self) -> None:
        """Take it, or raise `WouldBlock`."""
        self._check_thread()
        if not self._try(runner_of(running())):
            raise WouldBlock(f"{self!r} is not free; acquire() would wait")

    def release(self) -> None:
        raise NotImplementedError

    def _try(self, runner: Runner | None) -> bool:
        """Take it if it is free, and tell whether it was."""
        raise NotImplementedError

    def _wait(self, runner: Runner) -> None:
        """Wait until a release hands it to this task."""
        raise NotImplementedError


def _holder(runner: Runner | None) -> Holder:
    """Return the running task, or what stands for the plain code that is running."""
    return running().root() if runner is None else runner.holder  # type: ignore[return-value]


@uninterruptible
class Lock(_Permit):
    """Held by one task at a time, which alone may release it. Use it in a `with` block.

    If that task ends without releasing it, waiting for it is a `CoroutineError`.
    """

    _owner: Holder | None = None

    def __repr__(self) -> str:
        state = "free" if self._owner is None else f"held by {self._owner.name}"
        return f"<{type(self).__name__} {state} at {id(self):#x}>"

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
        self._let_go()

    def _let_go(self) -> None:
        if isinstance(self._owner, Task) and (runner := self._owner._runner) and runner.at_end:
            runner.at_end.pop(self._fail_waiters, None)
        self._owner = self._waiters.wake_first() if self._waiters else None
        if self._waiters:
            self._watch_owner()

    def _try(self, runner: Runner | None) -> bool:
        taker = _holder(runner)
        if self._owner is taker:
            self._take_again()
        elif self._owner is None:
            self._owner = taker
        return self._owner is taker

    def _take_again(self) -> None:
        raise CoroutineError(f"this task already holds {self!r}; release it first, or use an RLock")

    def _wait(self, runner: Runner) -> None:
        owner = self._owner
        assert owner is not None
        has_ended = owner.done if isinstance(owner, Task) else owner.thread.ended
        if has_ended:
            raise self._orphaned()
        self._watch_owner()
        runner.reusable_waiter.park(self._waiters, "the release of", self, _holder(runner))

    def _watch_owner(self) -> None:
        """Have the waiters fail if the owning task ends without releasing it."""
        # Plain code is not watched: it outlives its loop, and may release the lock afterwards.
        if isinstance(self._owner, Task) and (runner := self._owner._runner):
            runner.at_end[self._fail_waiters] = None

    def _fail_waiters(self) -> None:
        while self._waiters:
            next(iter(self._waiters)).fail(self._orphaned())

    def _orphaned(self) -> CoroutineError:
        return CoroutineError(
            f"cannot wait for {self!r}: its owner has ended without releasing it; "
            "hold it in a `with` block, or use a Semaphore(1) to pass it between tasks"
        )


@uninterruptible
class RLock(Lock):
    """A `Lock` that its owner may take again. It is free once each of those is released."""

    _repeats = 0  # how many more times than once its owner has taken it

    def _take_again(self) -> None:
        self._repeats += 1

    def _let_go(self) -> None:
        if self._repeats:
            self._repeats -= 1
        else:
            super()._let_go()


@uninterruptible
class Semaphore(_Permit):
    """Held by at most `value` tasks at a time. Any task may release it."""

    def __init__(self, value: int = 1) -> None:
        if operator.index(value) < 0:
            raise ValueError(f"a Semaphore's value must be 0 or more, not {value}")
        super().__init__()
        self._value = value
        self._threads = 0  # calls of to_thread that hold a permit, or wait for one
        self._returned: list[None] = []  # permits that threads have given up, not yet collected

    def __repr__(self) -> str:
        return f"<Semaphore with {self.value} free at {id(self):#x}>"

    @property
    def value(self) -> int:
        """How many more may acquire it without waiting."""
        return self._value + max(len(self._returned) - len(self._waiters), 0)

    def release(self) -> None:
        """Let one more task have it."""
        self._check_thread()
        if self._waiters:
            self._waiters.wake_first()
        else:
            self._value += 1

    def _try(self, runner: Runner | None) -> bool:
        if self._returned:
            self._collect()
        if self._value == 0:
            return False
        self._value -= 1
        return True

    def _wait(self, runner: Runner, for_thread: bool = False) -> None:
        # This is not a deadlock while another call of to_thread has a permit: even an abandoned
        # thread, which no task waits for, will free it. `for_thread` discounts the caller's own.
        others = self._threads - 1 if for_thread else self._threads
        if others > 0:
            with runner.engine.outside_work:
                runner.reusable_waiter.park(self._waiters, "the release of", self)
        else:
            runner.reusable_waiter.park(self._waiters, "the release of", self)

    def _acquire_for_thread(self) -> None:
        runner = begin_wait(self)
        self._threads += 1
        try:
            if not self._try(runner):
                self._wait(runner, for_thread=True)
        except BaseException:
            self._threads -= 1
            raise

    def _release_from_thread(
        self, engine: Engine, then: Callable[[], object] = lambda: None
    ) -> None:
        """Give up a permit from any thread, and have `engine` call `then`.

        An abandoned thread can outlast `engine`, so the engine that has the semaphore now is told
        to collect the permit too.
        """
        self._returned.append(None)
        if not engine.closed:
            engine.post(partial(self._collect, then))
        if (latest := self._engine) is not None and latest is not engine and not latest.closed:
            latest.post(self._collect)

    def _collect(self, then: Callable[[], object] = lambda: None) -> None:
        """On the semaphore's own thread, release the permits that other threads have returned."""
        while self._returned and self._thread == thread_ident():
            self._returned.pop()
            self._threads -= 1
            self.release()
        then()
