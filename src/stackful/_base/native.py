"""The operating system's idea of a thread, even where gevent or eventlet has replaced it."""

import _thread
import sys
from collections.abc import Callable
from typing import Any


def patched_by() -> str | None:
    """Return "gevent" or "eventlet", if one of them has patched the standard library."""
    if (monkey := sys.modules.get("gevent.monkey")) and monkey.is_anything_patched():
        return "gevent"
    patcher = sys.modules.get("eventlet.patcher")
    return "eventlet" if patcher and getattr(patcher, "already_patched", None) else None


def _original(name: str) -> Any:
    """Return a name of `_thread` as it was before gevent or eventlet replaced it."""
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original("_thread", name)
    patcher = sys.modules.get("eventlet.patcher")
    return getattr(patcher.original("_thread") if patcher else _thread, name)


thread_local: Callable[[], Any] = _original("_local")
thread_rlock: Callable[[], Any] = _original("RLock")
thread_ident: Callable[[], int] = _original("get_ident")

# The seconds for which the main thread may block and still hear control-C; None is for ever.
# On Windows no signal ends a wait on a lock.
LONGEST_BLOCK: float | None = 0.25 if sys.platform == "win32" else None
