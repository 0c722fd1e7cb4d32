"""The task of asyncio's that waits for a job, and how its cancellation is put off."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Final

from ..tasks._asyncio.anyio import anyio_checkpoint, is_cancel_of_anyios
from ..tasks._asyncio.private import cancelled_awaiters

# An attribute of a task whose cancellation was put off: a function that gives what to await in
# order to raise that. For anyio it stays while the task lives, since we cannot see the cancelled
# scope end. It raises only while the task is in such a scope.
_OWED: Final = "_stackful_owed_cancellation"


def owed_cancellation(task: object) -> Awaitable[object] | None:
    """If a cancellation of the task has been put off, return what to await in order to raise it."""
    checkpoint: Callable[[], Awaitable[object]] | None = getattr(task, _OWED, None)
    return None if checkpoint is None else checkpoint()


class Caller:
    """asyncio's current task, if there is one, as it begins to wait for a job."""

    __slots__ = ("_earlier_cancels", "_task")

    def __init__(self, task: asyncio.Task[object] | None) -> None:
        self._task = task
        self._earlier_cancels = 0 if task is None else task.cancelling()

    def put_off(self, error: BaseException) -> bool:
        """If `error` cancels the caller, have its next wait raise that instead, and return True.

        The caller can then take a value that came along with the cancellation. It is cancelled
        again only at the loop's next turn: any sooner, asyncio would drop the value. A time-out
        that ends before then withdraws its cancellation.
        """
        task = self._task
        if task is None or not isinstance(error, asyncio.CancelledError):
            return False
        if is_cancel_of_anyios(error):  # it will cancel again itself, and heed its shields
            setattr(task, _OWED, anyio_checkpoint)
            return True
        count, message = task.cancelling, error.args[:1]
        earlier = max(min(self._earlier_cancels, count() - 1), 0)

        def cancel_again() -> None:
            delattr(task, _OWED)
            del task.cancelling
            if count() > earlier:
                # If it has ended, the cancellation may have come from a task that awaits it.
                for each in cancelled_awaiters(task) if task.done() else [task]:
                    each.uncancel()
                    each.cancel(*message)

        # A time-out that begins meanwhile notes this count, and takes every cancellation up to it
        # for one that was raised before the block. It would then pass ours off as its own.
        task.cancelling = lambda: min(count(), earlier)  # type: ignore[method-assign]
        setattr(task, _OWED, partial(asyncio.sleep, 0))
        task.get_loop().call_soon(cancel_again)
        return True
