"""Sharing a thread with the hub of gevent or eventlet.

Under their patching any blocking call, our loop's own poll included, switches to their hub, and
that runs other greenlets. asyncio keeps one running loop for each thread, so ours is hidden at a
switch to the hub, and shown again when the greenlet that left is woken.
"""

import sys
from contextlib import ExitStack
from typing import Any

from ..._base import patched_by, thread_local, uninterruptible
from ..._core import trace_switches
from .._asyncio.private import Current, Loop, running_loop, stop_checking_thread, swap_current

_thread = thread_local()  # its `sharing` is set while any loop of ours is open there


@uninterruptible
class _Sharing:
    """Watches one thread's greenlet switches, for as long as any loop of ours is open there."""

    def __init__(self) -> None:
        self.loops: list[Loop] = []
        self._hidden: dict[object, tuple[Current, Any]] = {}  # by greenlet
        self._others_hooks = sys.get_asyncgen_hooks()
        self._stop = trace_switches(self._on_switch)

    def _on_switch(self, event: str, greenlets: tuple[Any, Any]) -> None:
        origin, target = greenlets
        if target in self._hidden:
            current, hooks = self._hidden.pop(target)
            self._others_hooks = sys.get_asyncgen_hooks()
            swap_current(*current)
            sys.set_asyncgen_hooks(*hooks)
        elif running_loop() in self.loops and _leaves_us(event, target):
            hooks = sys.get_asyncgen_hooks()
            self._hidden[origin] = swap_current(None, None), hooks
            sys.set_asyncgen_hooks(*self._others_hooks)

    def remove(self, loop: Loop) -> None:
        self.loops.remove(loop)
        if not self.loops:
            self._stop()
            del _thread.sharing


def _leaves_us(event: str, target: Any) -> bool:
    """Tell whether a switch is to the hub, or is eventlet's `kill`, which goes round it."""
    return _is_hub(target) or (event == "throw" and _is_hub(target.parent))


def _is_hub(greenlet: object) -> bool:
    if (gevent := sys.modules.get("gevent.hub")) and isinstance(greenlet, gevent.Hub):
        return True
    eventlet = sys.modules.get("eventlet.hubs")
    return bool(eventlet and patched_by() == "eventlet" and greenlet is eventlet.get_hub().greenlet)


def share_thread(loop: Loop) -> ExitStack:
    """Hide `loop` from the hub's other greenlets, from now until the returned block ends."""
    block = ExitStack()
    if patched_by() is not None:
        stop_checking_thread(loop)  # the patching makes each of our tasks pass for a thread
        if not hasattr(_thread, "sharing"):
            _thread.sharing = _Sharing()
        _thread.sharing.loops.append(loop)
        block.callback(_thread.sharing.remove, loop)
    return block
