"""When plain code may have a loop, and the refusals when it may not."""

import inspect
import sys
from types import FrameType
from typing import Final, cast

from ..._base import CoroutineError, uninterruptible
from ..._core import frames_of, running
from .._asyncio.private import running_loop
from .._asyncio.proxy import in_foreign_task
from .._kernel import REAL_TIME, Runner, can_wait, outermost_scope, runner_of, serve_plain_code
from .loop import borrow_loop
from .plain import PlainEngine

_ASYNC: Final = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_ENTERING: Final = "__enter__", "enter_context"  # what may stand between a `with` and its scope


@uninterruptible
class PlainEntry:
    """Gives an engine to plain code that waits inside a cancel scope, or says why it cannot."""

    def may_wait(self) -> bool:
        return outermost_scope() is not None and not _would_stall_asyncio()

    def check_scope_entry(self) -> None:
        if in_foreign_task() and _block_can_await() and not _in_a_cell():
            raise CoroutineError(
                "cannot open a cancel scope or nursery in a coroutine that asyncio runs as a task "
                "of its own; use asyncio.timeout() there, or put the block in a plain function "
                "and call that with `await stackful.aio.call(fn)`"
            )

    def runner(self) -> Runner:
        if _would_stall_asyncio():
            raise CoroutineError(
                "cannot wait here: an asyncio loop is running and this code is not a task; "
                "call it with `await stackful.aio.call(fn)`"
            )
        scope = outermost_scope()
        if scope is None:
            if not running().root().is_plain_code:
                raise CoroutineError(
                    "cannot wait in a thread=True body, which is no part of its resumer's task; "
                    "block there, as with time.sleep(), or give it a loop of its own with "
                    "tasks.run()"
                )
            raise CoroutineError(
                "cannot wait in plain code with no loop; do it under tasks.run(), or inside a "
                "nursery, a cancel scope such as move_on_after(), gather(), race() or produce()"
            )
        if (runner := runner_of(running())) is None:
            runner = PlainEngine(borrow_loop(), REAL_TIME).runner
        cast(PlainEngine, runner.engine).hold(scope)
        return runner


def _would_stall_asyncio() -> bool:
    """Tell whether plain code runs under an asyncio loop that its wait must not block.

    A notebook's loop may be blocked, as it is by any cell that does not await.
    """
    if (loop := running_loop()) is None:
        return False
    runner = runner_of(running())
    if runner is not None and runner.engine.loop is loop:
        return runner.engine.phase != "paused"
    return not _in_a_cell()


def _block_can_await() -> bool:
    """Tell whether the `with` statement that is entering a scope is in an `async def`."""
    frame: FrameType | None = sys._getframe(3)  # that of CancelScope.__enter__
    while frame is not None and (frame.f_code.co_name in _ENTERING or _is_contextmanager(frame)):
        frame = frame.f_back
    return frame is not None and bool(frame.f_code.co_flags & _ASYNC)


def _is_contextmanager(frame: FrameType) -> bool:
    """Tell whether a frame is that of the generator of a `@contextmanager`, as it is entered."""
    caller = frame.f_back.f_code.co_name if frame.f_back else None
    return bool(frame.f_code.co_flags & inspect.CO_GENERATOR) and caller == "__enter__"


def _in_a_cell() -> bool:
    """Tell whether the nearest `async def` is running top-level code, as a notebook's kernel is."""
    top_level = False
    for link in running().chain():
        for frame in reversed(list(frames_of(link))):
            top_level = top_level or frame.f_code.co_name == "<module>"
            if frame.f_code.co_flags & _ASYNC:
                return top_level
    return False


serve_plain_code(PlainEntry())


def check_may_run() -> None:
    """Refuse `run` in code that can already wait."""
    if can_wait():
        raise CoroutineError(
            "run() cannot be called inside a task, a nursery or a cancel scope; call the "
            "function directly, or in an `async def` with `await stackful.aio.call(fn)`"
        )
