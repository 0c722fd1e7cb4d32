"""The private or optional names of CPython's standard library that any floor may use."""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from .native import thread_ident

_threading: Any = threading
# Where this is missing, so is fork.
register_at_fork: Callable[..., None] = getattr(os, "register_at_fork", lambda **hooks: None)
# The default unraisable hook accepts only this type, and no module exports it.
_HookArgs: Any = next(
    kind for kind in tuple.__subclasses__() if kind.__name__ == "UnraisableHookArgs"
)
_exit_work: dict[Callable[[], None], None] = {}  # an ordered set: see `before_joining_threads`


def unraisable_hook_arguments(error: BaseException, culprit: object) -> Any:
    """Return what `sys.unraisablehook` takes."""
    return _HookArgs((type(error), error, error.__traceback__, None, culprit))


def known_thread() -> threading.Thread | None:
    """Return the running thread's object. Unlike `current_thread`, never register a dummy."""
    active: dict[int, threading.Thread] = _threading._active
    return active.get(threading.get_ident())


class _ThreadEnd(dict[Callable[[], None], None]):
    """Replaces `Thread._delete`, the last method that a thread calls, to call its keys first.

    The newest goes first: a loop's tasks must end before the coroutines that they stand on.
    """

    def __call__(self) -> None:
        thread: Any = known_thread()
        try:
            while self:
                work, _ = self.popitem()
                work()
        finally:
            del thread._delete
            thread._delete()


def before_thread_end(work: Callable[[], None]) -> None:
    """Have a `threading.Thread` call `work` once at its end, before its local values go."""
    thread = known_thread()
    # Under gevent's patching a Thread is a greenlet, whose end is not that of the real thread.
    is_real = thread is not None and thread.ident == thread_ident()
    if is_real and thread is not threading.main_thread():
        vars(thread).setdefault("_delete", _ThreadEnd())[work] = None


def is_joining_threads() -> bool:
    """Tell whether exit has begun to wait for the threads that are not daemons."""
    return bool(_threading._SHUTTING_DOWN)


def before_joining_threads(work: Callable[[], None]) -> None:
    """Have exit call `work` before it waits for threads, those of `concurrent.futures` included.

    Such hooks run newest first, so a call puts `work` ahead of all that there are by then.
    """
    _exit_work[work] = None
    hooks: list[Callable[[], None]] = _threading._threading_atexits
    if hooks[-1:] != [_do_exit_work]:
        hooks.append(_do_exit_work)


def _do_exit_work() -> None:
    for work in reversed(list(_exit_work)):
        work()


def join_thread(thread: Any) -> None:
    """Join a thread. If the caller's own is ending, `join` would register that one as new."""
    if known_thread() is not None:
        thread.join()
    elif sys.version_info < (3, 13):
        thread._wait_for_tstate_lock()
    elif sys.version_info < (3, 14):
        thread._handle.join()
    else:
        thread._os_thread_handle.join()
