"""Release the workers of `thread=True` bodies, for which exit would otherwise wait for ever.

Python joins its threads, and those of every `concurrent.futures` pool, before any `atexit` hook
can close a coroutine. One of them may be waiting in an `emit`, or for an `on_close`.
"""

import threading
import time
from typing import Final, Protocol, cast

from ..._base import before_joining_threads, before_thread_end, is_joining_threads
from ..lifetime.threads import threaded_fibers

_HAND_OVER: Final = 0.5  # seconds for a thread that has just been given a body to begin reading it


class _Body(Protocol):
    order: int

    def holds_up_exit(self) -> bool: ...
    def forget_consumer(self, thread: threading.Thread) -> None: ...
    def close_for_exit(self) -> None: ...


def watch_for_exit() -> None:
    """See to it that exit releases a thread which is about to wait for a consumer."""
    before_joining_threads(_release)
    if is_joining_threads():
        _release()


def watch_consumer() -> None:
    """See to it that exit spares what the running thread reads, for as long as the thread lives."""
    before_thread_end(_on_consumers_end)


def _on_consumers_end() -> None:
    for body in _bodies():
        body.forget_consumer(threading.current_thread())
    if is_joining_threads():
        _release()


def _release() -> None:
    """Give the stop signal to each body that holds exit up, last started first."""
    if not any(body.holds_up_exit() for body in _bodies()):
        return
    if any(map(may_read_on, threading.enumerate())):
        time.sleep(_HAND_OVER)
    for body in sorted(_bodies(), key=lambda body: -body.order):
        if body.holds_up_exit():
            body.close_for_exit()


def may_read_on(thread: threading.Thread | None) -> bool:
    """Tell whether exit lets a thread go on, now that the main one has ended."""
    if thread is None or thread is threading.main_thread():
        return False
    return thread.is_alive() and not thread.daemon


def _bodies() -> list[_Body]:
    return cast("list[_Body]", list(threaded_fibers))
