"""`suspend`: wait for a callback, from any thread."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Generic, cast

from .._base import CoroutineError, T, call_user, reraise, uninterruptible
from .._base.body import check_body, make_exception
from ._kernel import Waiter, begin_wait, combine


@uninterruptible
class Continuation(Generic[T]):
    """The rest of a task that is waiting in `suspend`. Any thread may use it."""

    def __init__(self, waiter: Waiter) -> None:
        self._waiter = waiter
        self._lock = threading.RLock()  # settles the race between a resume and a cancellation
        self._resumed = False
        self._abandoned = False
        self._hooks: list[Callable[[], object]] | None = []  # None once they have been called

    def resume(self, value: T = None) -> bool:  # type: ignore[assignment]
        """Make `suspend` return `value`. Returns False if the task was cancelled first."""
        return self._settle(partial(self._waiter.wake, value))

    def fail(self, exc: BaseException | type[BaseException]) -> bool:
        """Make `suspend` raise `exc`. Returns False if the task was cancelled first."""
        return self._settle(partial(self._waiter.fail, make_exception(exc)))

    def on_cancel(self, fn: Callable[[], object]) -> None:
        """Have the task call `fn()` if the wait is cancelled. If it has been, call it now."""
        check_body(fn)
        with self._lock:
            if self._hooks is not None:
                self._hooks.append(fn)
                return
        fn()

    def _settle(self, deliver: Callable[[], object]) -> bool:
        """Have the loop's thread call `deliver`, unless the wait has been called off."""
        with self._lock:
            if self._resumed:
                raise CoroutineError(
                    "this continuation has already been resumed; for many values use a Channel"
                )
            self._resumed = True
            if self._abandoned:
                return False
        self._waiter.runner.engine.post(deliver)
        return True

    def _withdraw(self) -> bool:
        """Call the wait off, unless a resume came first. Tell whether it is called off."""
        with self._lock:
            self._abandoned = self._abandoned or not self._resumed
            return self._abandoned

    def _run_hooks(self) -> None:
        with self._lock:
            hooks, self._hooks = self._hooks or [], None
        errors: list[BaseException] = []
        for hook in hooks:
            try:
                call_user(hook)
            except Exception as error:
                errors.append(error)
        if (failure := combine(errors, unwrap=True)) is not None:
            reraise(failure)


@uninterruptible
def suspend(block: Callable[[Continuation[T]], object], /) -> T:
    """Call `block(cont)` at once, and wait until something calls `cont.resume` or `cont.fail`.

    That may come from any thread, once, even before `block` returns.
    """
    check_body(block)
    runner = begin_wait()
    runner.check_may_wait()
    waiter = Waiter(runner, "the callback of", block)
    cont: Continuation[T] = Continuation(waiter)
    waiter.withdraw = cont._withdraw
    try:
        with runner.engine.outside_callback:
            call_user(block, (cont,))
            return cast(T, waiter.park_unchecked())
    except BaseException:
        if cont._withdraw():
            cont._run_hooks()
        raise
