"""A Tk window as the host of a `Scheduler`."""

import math
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, Final

from ..._base import thread_ident, uninterruptible
from ..._core import Fiber, frames_of, running
from .engines import Hosted, OwnHost

_TCL_READABLE: Final = 2
_POLL_MS: Final = 10
_INSIDE_TCL: Final = (
    "this is a Tk callback under a task's own call to Tk, which cannot be suspended; "
    "have the callback start a task, with the Scheduler's start_soon()"
)


def refuse_inside_tk(task: Fiber) -> str | None:
    """Say why the running task may not wait, if it is inside a call to Tk.

    Tcl keeps one list of unfinished calls, and points into their C stacks. The callback that
    gave the task its turn would return first, try to finish the task's call as its own, and crash.
    """
    for link in running().chain():
        if any(frame.f_globals.get("__name__") == "tkinter" for frame in frames_of(link)):
            return _INSIDE_TCL
        if link is task:
            break
    return None


@uninterruptible
class TkHost(OwnHost):
    """Runs a `Scheduler` inside the main loop of the Tk window `root`. Make it on Tk's thread.

    A task may not wait inside a callback that its own call to Tk has triggered.
    """

    def __init__(self, root: Any) -> None:
        self._root = root
        self._thread_ident = thread_ident()
        self._calls: deque[Callable[[], Any]] = deque()
        self._pending: set[str] = set()  # Tk's names for the timers that have yet to fire
        self._depth = math.inf  # how many Tcl scripts were running as the present turn began
        # Tk must not be called from other threads, so they wake it through a socket.
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self._reader.setblocking(False)
        self._watched = hasattr(root.tk, "createfilehandler")  # Windows has none
        if self._watched:
            root.tk.createfilehandler(self._reader, _TCL_READABLE, self._take_calls)
        else:
            self._take_calls()
        root.bind("<Destroy>", self._on_destroy, add="+")

    def call_soon_threadsafe(self, fn: Callable[[], Any], /) -> None:
        """Call `fn` soon on Tk's thread."""
        self._calls.append(fn)
        with suppress(OSError):  # the socket is full, and so will wake Tk; or the window has gone
            self._writer.send(b"\0")

    def call_later(self, delay: float, fn: Callable[[], Any], /) -> Any:
        """Call `fn` after `delay` seconds, unless the result's `cancel()` is called first."""

        def fire() -> None:
            self._pending.discard(name)
            outer, self._depth = self._depth, self._tcl_depth()
            try:
                fn()
            finally:
                self._depth = outer

        def cancel() -> None:
            if name in self._pending:
                self._pending.remove(name)
                self._root.after_cancel(name)

        name = ""
        if not self._closed:
            # At least a millisecond, since Tk redraws only when nothing is due.
            name = self._root.after(max(math.ceil(delay * 1000), 1), fire)
            self._pending.add(name)
        return SimpleNamespace(cancel=cancel)

    def _adopt(self, scheduler: Hosted) -> None:
        scheduler._engine.refuse_wait = self._refuse_wait

    def _refuse_wait(self, task: Fiber) -> str | None:
        # A script may reach a command from `createcommand` through no frame of tkinter's.
        return _INSIDE_TCL if self._tcl_depth() > self._depth else refuse_inside_tk(task)

    def _tcl_depth(self) -> int:
        call = getattr(self._root.tk, "call", None)
        return int(call("info", "frame")) if call else 0

    def _take_calls(self, *_: object) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(4096)
        while self._calls:
            self.call_later(0, self._calls.popleft())  # so Tk reports an error as for any callback
        if not self._watched:
            self.call_later(_POLL_MS / 1000, self._take_calls)

    def _on_destroy(self, event: Any) -> None:
        if str(event.widget) == str(self._root) and not self._closed:
            self._closed = True
            while self._pending:
                self._root.after_cancel(self._pending.pop())
            if self._watched:
                self._root.tk.deletefilehandler(self._reader)
            self._reader.close()
            self._writer.close()
