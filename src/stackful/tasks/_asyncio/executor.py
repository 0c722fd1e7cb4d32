"""The default executor of a loop of our own, as a block, the loop or the program ends."""

import concurrent.futures
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from ..._base import T, is_joining_threads
from .private import Loop, give_executor, take_executor


class _ExitExecutor(Executor):
    """Gives each call a thread. Once exit has begun, the standard class refuses all work."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(fn(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        try:
            threading.Thread(target=run, name="stackful: clean-up", daemon=True).start()
        except RuntimeError:  # early releases of 3.12 start no thread during exit
            run()
        return future


def keep_executor_working(loop: Loop) -> None:
    """Let clean-ups use `asyncio.to_thread` and the like, even during exit."""
    if is_joining_threads():
        dismiss_executor(loop)
        give_executor(loop, _ExitExecutor())


def dismiss_executor(loop: Loop) -> None:
    """Have each of the executor's threads end as soon as it is idle."""
    if (executor := take_executor(loop)) is not None:
        executor.shutdown(wait=False)


async def end_executor(loop: Loop) -> None:
    """Wait for the executor's threads to end. The loop runs on, as they may need it."""
    if is_joining_threads():  # exit waits for them itself
        dismiss_executor(loop)
    elif (executor := take_executor(loop)) is not None:
        # Not imported earlier: its module makes a lock, and eventlet may yet have to patch locks.
        with concurrent.futures.ThreadPoolExecutor(1) as joiner:
            await loop.run_in_executor(joiner, executor.shutdown)
