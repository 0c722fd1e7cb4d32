"""The lowest floor: helpers that know nothing of coroutines' state."""

from .body import NOTHING, MakesGenerators, check_body, make_exception, pack, positional
from .closing import Closing
from .errors import (
    CoroutineError,
    error_chain,
    keep_context,
    publish,
    put_at_root,
    report_unraisable,
    reraise,
    set_cause,
)
from .fork import FORKED, end_forked_child
from .frames import is_users, user_traceback, users_stacklevel
from .marks import call_user, interruptible, mark_of, uninterruptible
from .native import patched_by, thread_ident, thread_local
from .private import (
    before_joining_threads,
    before_thread_end,
    is_joining_threads,
    join_thread,
    known_thread,
    register_at_fork,
)
from .signatures import arity, with_parameters_of
from .typevars import F, P, R, S, T, Ts, Y
from .unbound import unbound
