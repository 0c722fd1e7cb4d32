"""Every private name of asyncio that tasks use, with what happens if it is missing."""

import asyncio
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

Loop: TypeAlias = asyncio.AbstractEventLoop
Current: TypeAlias = "tuple[Loop | None, asyncio.Task[Any] | None]"  # as asyncio sees the thread


def _ask_for_running_loop() -> Loop | None:
    with suppress(RuntimeError):
        return asyncio.get_running_loop()
    return None


def _do_without(*args: object, **options: object) -> None:
    pass


running_loop: Callable[[], Loop | None]
running_loop = getattr(asyncio, "_get_running_loop", _ask_for_running_loop)
# Without this, only a task can await, and no loop of ours runs under another.
_set_running_loop = getattr(asyncio, "_set_running_loop", _do_without)
# Without these, `asyncio.current_task` and `asyncio.all_tasks` do not see our tasks.
_enter_task = getattr(asyncio, "_enter_task", _do_without)
_leave_task = getattr(asyncio, "_leave_task", _do_without)
register_task = getattr(asyncio, "_register_task", _do_without)
unregister_task = getattr(asyncio, "_unregister_task", _do_without)
# Without this, each turn is slower: the public one is written in Python.
current_task: Callable[[Loop], asyncio.Task[Any] | None] = asyncio.current_task
if sys.version_info < (3, 12) and hasattr(asyncio.tasks, "_current_tasks"):
    current_task = asyncio.tasks._current_tasks.get


def swap_current(loop: Loop | None, task: asyncio.Task[Any] | None) -> Current:
    """Make these the running loop and the current task, and return the ones that were."""
    old_loop, old_task = running_loop(), None
    if old_loop is not None and (old_task := current_task(old_loop)) is not None:
        _leave_task(old_loop, old_task)
    if loop is not old_loop:
        _set_running_loop(loop)
    if task is not None:
        _enter_task(loop, task)
    return old_loop, old_task


@contextmanager
def as_current(loop: Loop | None, task: asyncio.Task[Any] | None) -> Iterator[None]:
    """Make these the running loop and the current task. Two Nones let another loop run."""
    outer = swap_current(loop, task)
    try:
        yield
    finally:
        swap_current(*outer)


def forget_current(loop: Loop | None) -> None:
    """Leave no running loop and no current task, in a child that forked on `loop`."""
    if loop is not None:
        _set_running_loop(loop)  # asyncio has forgotten the loop, but may still know the task
        swap_current(None, None)


def abandon_loop(loop: Any) -> None:
    """Mark a parent's loop closed. Really to close it would empty the poller that they share.

    If this cannot be done, the child must not close the loop.
    """
    with suppress(AttributeError):
        for descriptor in loop._selector, loop._ssock, loop._csock:
            descriptor.close()
        loop._closed = True
        loop._signal_handlers.clear()


def wakeup_descriptor(loop: Any) -> int | None:
    """Return the descriptor that wakes the loop. Without it, a signal can find the loop asleep."""
    sender = getattr(loop, "_csock", None)
    return None if sender is None else int(sender.fileno())


def handled_signals(loop: Loop) -> list[int]:
    """Return the signals of its `add_signal_handler`s. Without this, they last until it closes."""
    return list(getattr(loop, "_signal_handlers", ()))


def stop_checking_thread(loop: Loop) -> None:
    """Turn off debug mode's check of the calling thread. If this does nothing, that mode fails."""
    getattr(loop, "__dict__", {}).update(_check_thread=_do_without)


def accept_future(yielded: Any) -> bool:
    """Tell whether an awaitable has yielded a future, and let that be awaited again."""
    if not asyncio.isfuture(yielded):
        return False
    yielded._asyncio_future_blocking = False
    return True


def has_other_work(loop: Any, own_callback: Callable[[object], bool]) -> bool:
    """Tell whether the loop has work besides its `own_callback`s. If in doubt, it has."""
    try:
        handles = *loop._ready.copy(), *loop._scheduled  # other threads add to the first
        due = [each._callback for each in handles if not each.cancelled()]
        # Each kind of loop waits for one thing of its own, by which other threads wake it.
        if hasattr(loop, "_proactor"):
            pending = {each for each, *_ in loop._proactor._cache.values() if not each.done()}
            on_wake, waits = loop._loop_self_reading, bool(pending - {loop._self_reading_future})
        else:
            on_wake = loop._read_from_self
            on_unix = type(loop).add_signal_handler is not Loop.add_signal_handler
            waits = len(loop._selector.get_map()) > 1 or (on_unix and loop._signal_handlers)
        has_callbacks = any(not (own_callback(each) or each == on_wake) for each in due)
        return bool(has_callbacks or asyncio.all_tasks(loop) or loop._default_executor or waits)
    except AttributeError:
        return True


# Where the next two do nothing, what they would end lasts until the loop closes.


def hook_async_generators(loop: Any, first: object, dropped: object) -> None:
    """Have the loop install these hooks whenever it runs, in place of its own."""
    if hasattr(loop, "__dict__"):
        vars(loop).update(_asyncgen_firstiter_hook=first, _asyncgen_finalizer_hook=dropped)


def take_executor(loop: Any) -> Executor | None:
    """Remove and return the loop's default executor. It makes another when it needs one."""
    executor: Executor | None = getattr(loop, "_default_executor", None)
    if executor is not None:
        loop._default_executor = None
    return executor
