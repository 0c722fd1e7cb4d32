"""The private names of CPython's standard library that floors 0 to 3 use.

Each has a fallback, so that one which goes missing costs a feature and never the import.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from .native import thread_ident

# The default unraisable hook accepts only this type, and no module exports it.
_HookArgs: Any = next(
    (kind for kind in tuple.__subclasses__() if kind.__name__ == "UnraisableHookArgs"), None
)


def unraisable_hook_arguments(error: BaseException, culprit: object) -> Any:
    """Return what `sys.unraisablehook` takes."""
    values = type(error), error, error.__traceback__, None, culprit
    if _HookArgs is not None:
        return _HookArgs(values)
    names = "exc_type", "exc_value", "exc_traceback", "err_msg", "object"
    return SimpleNamespace(**dict(zip(names, values, strict=True)))


def known_thread() -> threading.Thread | None:
    """Return the running thread's object. Unlike `current_thread`, never register a dummy."""
    active: dict[int, threading.Thread] | None = getattr(threading, "_active", None)
    return threading.current_thread() if active is None else active.get(threading.get_ident())


def before_thread_end(work: Callable[[], None]) -> None:
    """Have a `threading.Thread` call `work` last, while its thread-local values still exist."""
    thread = known_thread()
    forget = getattr(thread, "_delete", None)
    # Under gevent's patching a Thread is a greenlet, whose end is not that of the real thread.
    if thread is None or forget is None or thread.ident != thread_ident():
        return
    if thread is threading.main_thread() or "_delete" in vars(thread):
        return

    def work_and_forget() -> None:
        del vars(thread)["_delete"]
        try:
            work()
        finally:
            forget()

    with suppress(AttributeError):  # a subclass may forbid new attributes
        thread._delete = work_and_forget  # type: ignore[attr-defined]


def is_joining_threads() -> bool:
    """Tell whether exit has begun to wait for the threads that are not daemons."""
    return bool(getattr(threading, "_SHUTTING_DOWN", not threading.main_thread().is_alive()))
