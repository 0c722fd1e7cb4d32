"""Floor 1: the one mechanism. The higher floors import from here, and only what is here."""

from .body import check_body, generator_factories, make_exception
from .chain import COLLECTING, OUTSIDE, obstacle
from .collector import collecting, collection
from .coroutine import Barrier, Coroutine, current, no_yield, transfer
from .errors import CoroutineError, is_users, report_unraisable, reraise, user_traceback
from .fiber import Fiber, State
from .handle import Handle, Iterating, emitter, resume_or, running, suspend, wait, yield_, yield_or
from .home import homes, live_fibers
from .marks import is_uninterruptible, uninterruptible
from .message import CLOSE, NOTHING, RAISE, RETURN, SPENT, Signal
from .native import thread_ident
from .pool import call_body, renew
from .relay import Relay, task_waits
from .switch import pack, positional
from .twin import accelerated
from .typevars import R, S, Y

__all__ = [
    "CLOSE",
    "COLLECTING",
    "NOTHING",
    "OUTSIDE",
    "RAISE",
    "RETURN",
    "SPENT",
    "Barrier",
    "Coroutine",
    "CoroutineError",
    "Fiber",
    "Handle",
    "Iterating",
    "R",
    "Relay",
    "S",
    "Signal",
    "State",
    "Y",
    "accelerated",
    "call_body",
    "check_body",
    "collecting",
    "collection",
    "current",
    "emitter",
    "generator_factories",
    "homes",
    "is_uninterruptible",
    "is_users",
    "live_fibers",
    "make_exception",
    "no_yield",
    "obstacle",
    "pack",
    "positional",
    "renew",
    "report_unraisable",
    "reraise",
    "resume_or",
    "running",
    "suspend",
    "task_waits",
    "thread_ident",
    "transfer",
    "uninterruptible",
    "user_traceback",
    "wait",
    "yield_",
    "yield_or",
]  # fmt: skip
