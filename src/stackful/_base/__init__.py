"""Floor 0: helpers that know nothing of coroutines' state."""

from .body import NOTHING, check_body, generator_factories, make_exception, pack, positional
from .errors import (
    CoroutineError,
    error_chain,
    is_users,
    report_unraisable,
    reraise,
    user_traceback,
)
from .marks import is_uninterruptible, uninterruptible
from .native import thread_ident, thread_local
from .private import before_thread_end, is_joining_threads, known_thread
from .typevars import R, S, Y

__all__ = [
    "NOTHING",
    "CoroutineError",
    "R",
    "S",
    "Y",
    "before_thread_end",
    "check_body",
    "error_chain",
    "generator_factories",
    "is_joining_threads",
    "is_uninterruptible",
    "is_users",
    "known_thread",
    "make_exception",
    "pack",
    "positional",
    "report_unraisable",
    "reraise",
    "thread_ident",
    "thread_local",
    "uninterruptible",
    "user_traceback",
]  # fmt: skip
