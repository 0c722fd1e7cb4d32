"""Floor 1: the one mechanism. The higher floors import from here, and only what is here."""

from .c import accelerated
from .chain import OUTSIDE, obstacle
from .coroutine import Barrier, Coroutine, current, no_yield, transfer
from .fiber import Fiber, State, task_fiber
from .handle import (
    Handle,
    Iterating,
    emitter,
    resume_or,
    running,
    wait,
    yield_,
    yield_named,
    yield_or,
)
from .lifetime.collector import collection
from .lifetime.pool import call_body, renew
from .lifetime.threads import live_fibers, root_fibers
from .message import RAISE, SPENT, Signal
from .threaded import ThreadedFiber, task_waits

__all__ = [
    "OUTSIDE",
    "RAISE",
    "SPENT",
    "Barrier",
    "Coroutine",
    "Fiber",
    "Handle",
    "Iterating",
    "Signal",
    "State",
    "ThreadedFiber",
    "accelerated",
    "call_body",
    "collection",
    "current",
    "emitter",
    "live_fibers",
    "no_yield",
    "obstacle",
    "renew",
    "resume_or",
    "root_fibers",
    "running",
    "task_fiber",
    "task_waits",
    "transfer",
    "wait",
    "yield_",
    "yield_named",
    "yield_or",
]  # fmt: skip
