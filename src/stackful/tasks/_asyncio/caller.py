"""The task of asyncio's that waits for a job, and how its cancellation is put off."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from weakref import WeakKeyDictionary

from .anyio import anyio_checkpoint, is_cancel_of_anyios
from .private import Loop, current_task, running_loop

# For each of asyncio's tasks whose cancellation was put off, what to await in order to raise it.
# An entry for anyio stays while the task lives, since we cannot see the cancelled scope end. It
# raises only while the task is in such a scope.
_put_off: WeakKeyDictionary[object, Callable[[], Awaitable[object]]] = WeakKeyDictionary()


def owed_cancellation() -> Awaitable[object] | None:
    """If a cancellation of the current task has been put off, return what to await to raise it."""
    if _put_off and (loop := running_loop()) and (task := current_task(loop)) in _put_off:
        return _put_off[task]()
    return None


class Caller:
    """asyncio's current task, as it begins to wait for a job."""

    __slots__ = ("_earlier_cancels", "task")

    def __init__(self, loop: Loop) -> None:
        self.task = task = current_task(loop)
        self._earlier_cancels = 0 if task is None else task.cancelling()

    def put_off(self, error: BaseException) -> bool:
        """If `error` cancels the caller, have its next wait raise that instead, and return True.

        The caller can then take a value that came along with the cancellation. It is cancelled
        again only at the loop's next turn: any sooner, asyncio would drop the value. A time-out
        that ends before then withdraws its cancellation.
        """
        task = self.task
        if task is None or not isinstance(error, asyncio.CancelledError):
            return False
        if is_cancel_of_anyios(error):  # it will cancel again itself, and heed its shields
            _put_off[task] = anyio_checkpoint
            return True
        count, message = task.cancelling, error.args[:1]
        earlier = max(min(self._earlier_cancels, count() - 1), 0)

        def cancel_again() -> None:
            del _put_off[task], task.cancelling
            if not task.done() and count() > earlier:
                task.uncancel()
                task.cancel(*message)

        # A time-out that begins meanwhile notes this count, and takes every cancellation up to it
        # for one that was raised before the block. It would then pass ours off as its own.
        task.cancelling = lambda: min(count(), earlier)  # type: ignore[method-assign]
        _put_off[task] = partial(asyncio.sleep, 0)
        task.get_loop().call_soon(cancel_again)
        return True
