"""Asynchronous clean-ups that nobody can wait for, such as that of a dropped generator."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from .._base import CoroutineError
from ._asyncio.private import Loop, running_loop

_latest_clean_ups: dict[Loop, asyncio.Task[None]] = {}  # each waits for the one before it


def clean_up_later(loop: Loop, clean_up: Callable[[], Awaitable[object]]) -> None:
    """Give `clean_up()` to an asyncio task. Those of one loop run in order."""
    if loop.is_closed():
        steps = clean_up().__await__()
        for _ in steps:  # it may have nothing to wait for
            steps.close()
            raise CoroutineError(
                "cannot run an asynchronous clean-up, as its loop has closed; "
                "close the generator that it is in before the loop ends, with a `with` block"
            )
    elif loop.is_running() and running_loop() is not loop:
        loop.call_soon_threadsafe(_start_clean_up, loop, clean_up)
    else:
        _start_clean_up(loop, clean_up)


def _start_clean_up(loop: Loop, clean_up: Callable[[], Awaitable[object]]) -> None:
    earlier = _latest_clean_ups.get(loop)

    async def run() -> None:
        if earlier is not None:
            await asyncio.wait([earlier])
        await clean_up()

    def forget(task: asyncio.Task[None]) -> None:
        if _latest_clean_ups.get(loop) is task:
            del _latest_clean_ups[loop]
        report_failure(task, "an asynchronous clean-up failed")

    _latest_clean_ups[loop] = task = asyncio.Task(run(), loop=loop)
    task.add_done_callback(forget)


def has_clean_ups(loop: Loop) -> bool:
    """Tell whether a task of `clean_up_later` has yet to finish."""
    return loop in _latest_clean_ups


def report_failure(task: asyncio.Future[Any], message: str) -> None:
    """Give the error of a task that is done, if it has one, to its loop's handler."""
    if not task.cancelled() and (error := task.exception()) is not None:
        task.get_loop().call_exception_handler({"message": message, "exception": error})


async def finish_clean_ups(loop: Loop) -> None:
    """Wait until the loop has none left."""
    await asyncio.sleep(0)
    while has_clean_ups(loop):
        await asyncio.wait([_latest_clean_ups[loop]])
        await asyncio.sleep(0)
