"""What stands for code outside all coroutines: one for each task, and one for each thread's own."""

import threading
import weakref
from typing import Any

from .._core import Fiber, running


class Main:
    """What `coroutine.running()` gives outside all coroutines."""

    def __init__(self, task: Any = None) -> None:
        self._task = None if task is None else weakref.ref(task)

    def __repr__(self) -> str:
        return "<main coroutine>"

    def _find_fiber(self) -> Fiber | None:
        """Return the fiber of its task, or None once that has ended; or else the running root."""
        if self._task is None:
            return running().root()
        runner = getattr(self._task(), "_runner", None)
        return None if runner is None else runner._fiber


_of_tasks: weakref.WeakKeyDictionary[object, Main] = weakref.WeakKeyDictionary()
_of_thread = threading.local()


def running_main() -> Main:
    """Return the one that the running code is under."""
    for link in running().chain():
        if link.scheduled and link.runner is not None:
            task = link.runner.task
            return _of_tasks.get(task) or _of_tasks.setdefault(task, Main(task))
    if not hasattr(_of_thread, "main"):
        _of_thread.main = Main()
    main: Main = _of_thread.main
    return main
