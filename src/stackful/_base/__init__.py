"""Floor 0: helpers that know nothing of coroutines' state."""

from .body import NOTHING, check_body, generator_factories, make_exception, pack, positional
from .errors import CoroutineError, is_users, report_unraisable, reraise, user_traceback
from .marks import is_uninterruptible, uninterruptible
from .native import thread_ident, thread_local
from .typevars import R, S, Y

__all__ = [
    "NOTHING", "CoroutineError", "R", "S", "Y", "check_body", "generator_factories",
    "is_uninterruptible", "is_users", "make_exception", "pack", "positional", "report_unraisable",
    "reraise", "thread_ident", "thread_local", "uninterruptible", "user_traceback",
]  # fmt: skip
