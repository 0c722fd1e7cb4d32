"""The operating system's idea of a thread, even where gevent has replaced it."""

import _thread
import sys
from collections.abc import Callable
from typing import Any


def _original(name: str) -> Any:
    monkey = sys.modules.get("gevent.monkey")
    return monkey.get_original("_thread", name) if monkey else getattr(_thread, name)


thread_local: Callable[[], Any] = _original("_local")
thread_ident: Callable[[], int] = _original("get_ident")
