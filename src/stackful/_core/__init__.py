"""Floor 1: the one mechanism. The higher floors import from here, and only what is here."""

from .chain import OUTSIDE, obstacle
from .collector import collection
from .coroutine import Barrier, Coroutine, current, no_yield, transfer
from .fiber import Fiber, State
from .handle import Handle, Iterating, emitter, resume_or, running, suspend, wait, yield_, yield_or
from .home import homes, live_fibers
from .message import RAISE, SPENT, Signal
from .pool import call_body, renew
from .relay import Relay, task_waits
from .twin import accelerated

__all__ = [
    "OUTSIDE", "RAISE", "SPENT", "Barrier", "Coroutine", "Fiber", "Handle", "Iterating", "Relay",
    "Signal", "State", "accelerated", "call_body", "collection", "current", "emitter", "homes",
    "live_fibers", "no_yield", "obstacle", "renew", "resume_or", "running", "suspend", "task_waits",
    "transfer", "wait", "yield_", "yield_or",
]  # fmt: skip
