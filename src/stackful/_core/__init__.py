"""Kernel 1, the one mechanism. Code outside imports only what is here."""

from .c import accelerated
from .chain import obstacle
from .coroutine import Barrier, Coroutine, current, no_yield, transfer
from .face import Face, task_fiber
from .fiber import Fiber, State
from .handle import Handle
from .lifetime import process as _process  # noqa: F401  (it registers the hooks of exit and fork)
from .lifetime.body import call_body
from .lifetime.collector import collection
from .lifetime.pool import renew
from .lifetime.threads import live_fibers, root_fibers
from .message import RAISE, Signal
from .threaded import task_waits
from .twins import (
    Iterating,
    emitter,
    item_or,
    new_fiber,
    resume_as,
    resume_or,
    resume_values,
    running,
    send_through,
    wait,
    yield_,
    yield_named,
    yield_or,
)
from .yields import yield_values

__all__ = [
    "RAISE", "Barrier", "Coroutine", "Face", "Fiber", "Handle", "Iterating", "Signal", "State",
    "accelerated", "call_body", "collection", "current", "emitter", "item_or", "live_fibers",
    "new_fiber", "no_yield", "obstacle", "renew", "resume_as", "resume_or", "resume_values",
    "root_fibers", "running", "send_through", "task_fiber", "task_waits", "transfer", "wait",
    "yield_", "yield_named", "yield_or", "yield_values",
]  # fmt: skip
