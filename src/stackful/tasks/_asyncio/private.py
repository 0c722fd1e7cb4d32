"""Every private name of asyncio that tasks use."""

import asyncio
import operator
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias, cast

Loop: TypeAlias = asyncio.AbstractEventLoop
Current: TypeAlias = "tuple[Loop | None, asyncio.Task[Any] | None]"  # as asyncio sees the thread

_tasks: Any = asyncio.tasks

running_loop: Callable[[], Loop | None] = asyncio._get_running_loop
register_task, unregister_task = asyncio._register_task, asyncio._unregister_task
current_task: Callable[[Loop], asyncio.Task[Any] | None]
make_current: Callable[[Loop, asyncio.Task[Any]], object]  # in place of any that is current
pop_current: Callable[[Loop, None], asyncio.Task[Any] | None]  # leaves none, and returns the last
if sys.version_info >= (3, 13):
    current_task = asyncio.current_task
    make_current = pop_current = _tasks._swap_current_task
else:
    current_task, pop_current = _tasks._current_tasks.get, _tasks._current_tasks.pop
    make_current = partial(operator.setitem, _tasks._current_tasks)


def swap_current(loop: Loop | None, task: asyncio.Task[Any] | None) -> Current:
    """Make these the running loop and the current task, and return the ones that were."""
    old_loop, old_task = running_loop(), None
    if old_loop is not None:
        old_task = pop_current(old_loop, None)
    if loop is not old_loop:
        asyncio._set_running_loop(loop)
    if loop is not None and task is not None:
        make_current(loop, task)
    return old_loop, old_task


class AsCurrent:
    """A block with this running loop and current task. Two Nones let another loop run."""

    def __init__(self, loop: Loop | None, task: asyncio.Task[Any] | None) -> None:
        self._inner = loop, task

    def __enter__(self) -> None:
        self._outer = swap_current(*self._inner)

    def __exit__(self, *exc_info: object) -> None:
        swap_current(*self._outer)


def is_asyncios_own(loop: Loop) -> bool:
    """Tell a loop that is written in Python, in whose every callback it is safe to switch stacks.

    While uvloop calls back for a timer or a descriptor, libuv has pointers into the C stack, which
    a switch replaces. It has none in a callback of `call_soon`.
    """
    return isinstance(loop, asyncio.BaseEventLoop)


def may_switch_here(loop: Loop) -> bool:
    """Tell whether the running code is outside any callback of `loop` that may be unsafe."""
    return is_asyncios_own(loop) or running_loop() is not loop or current_task(loop) is not None


def forget_current(loop: Loop | None) -> None:
    """Leave no running loop and no current task, in a child that forked on `loop`."""
    if loop is not None:
        asyncio._set_running_loop(loop)  # asyncio forgets the loop, but may still know the task
        swap_current(None, None)


def abandon_loop(loop: Any) -> None:
    """Mark a parent's loop closed. Really to close it would empty the poller that they share.

    If this cannot be done, the child must not close the loop.
    """
    loop.set_exception_handler(lambda loop, context: None)  # its pending tasks are the parent's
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
    """Turn off debug mode's check of the calling thread."""
    if is_asyncios_own(loop):
        vars(loop)["_check_thread"] = lambda: None


def caller_soon(loop: Loop, callback: Callable[[], object]) -> Callable[[], object]:
    """Return a function that does `loop.call_soon(callback)`.

    On asyncio's usual loop it queues one handle again and again, which saves a tenth of an await.
    """
    if type(loop) is asyncio.SelectorEventLoop:
        return partial(cast(Any, loop)._ready.append, asyncio.Handle(callback, (), loop))
    return partial(loop.call_soon, callback)


def accept_future(yielded: Any) -> bool:
    """Tell whether an awaitable has yielded a future, and let that be awaited again."""
    if getattr(yielded, "_asyncio_future_blocking", None) is None:
        return False
    yielded._asyncio_future_blocking = False
    return True


def cancelled_awaiters(future: asyncio.Future[Any]) -> list[asyncio.Task[Any]]:
    """Return the tasks that await `future` and are being cancelled. This looks at every task."""
    tasks = asyncio.all_tasks(future.get_loop())
    return [t for t in tasks if getattr(t, "_fut_waiter", None) is future and t.cancelling()]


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


def give_executor(loop: Any, executor: Executor) -> None:
    """Set the loop's default executor. asyncio's own method takes only a `ThreadPoolExecutor`."""
    if hasattr(loop, "_default_executor"):
        loop._default_executor = executor
    else:
        loop.set_default_executor(executor)


def can_tell_watchers_apart(loop: Loop) -> bool:
    """Tell whether the next three functions work on this loop."""
    return type(loop) is asyncio.SelectorEventLoop


def may_unwatch_from_any_thread(loop: Any) -> bool:
    """Tell whether such a loop's watchers are kept by the kernel, as with epoll and kqueue.

    `select` and `poll` are handed the descriptors, and fail if one is closed meanwhile.
    """
    return hasattr(loop._selector, "fileno")


def latest_watcher(loop: Any, fd: int, reading: bool) -> asyncio.Handle:
    """Return the loop's reader or writer for a descriptor. Whoever replaces that cancels it."""
    reader, writer = loop._selector.get_key(fd).data
    handle: asyncio.Handle = reader if reading else writer
    return handle


def remove_watcher(loop: Any, fd: int, reading: bool) -> None:
    """Do as `remove_reader` or `remove_writer` does, even if a transport has the descriptor."""
    if reading:
        loop._remove_reader(fd)
    else:
        loop._remove_writer(fd)
