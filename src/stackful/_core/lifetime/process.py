"""What becomes of coroutines at exit, and across a fork."""

import atexit
import os
import sys

from ..._base import thread_ident, uninterruptible
from .threads import running, stranded, thread_records, threaded_fibers


@uninterruptible
class _Exit:
    """An exit handler that also has the last word: `atexit` frees it after calling them all."""

    called = False

    def __call__(self) -> None:
        self.called = True
        running().thread.close_all(threaded_fibers)

    def __del__(self) -> None:
        if not self.called or sys.is_finalizing():
            return
        self()  # a handler that ran after ours may have started more
        if stranded or threaded_fibers or any(record.live for record in list(thread_records)):
            # A stack that stays suspended keeps the globals of its functions alive. Shutdown
            # clears a module's globals, and so flushes their files, only if the module lives too.
            vars(sys)["_stackful_modules"] = list(sys.modules.values())


@uninterruptible
def _after_fork() -> None:
    """Forget the parent's coroutines, which the child must not unwind."""
    for record in list(thread_records):
        stranded.extend(record.live)
        record.live.clear()
        record.drops.clear()
        if record.ident != thread_ident():
            del thread_records[record]
    stranded.extend(threaded_fibers)
    threaded_fibers.clear()


atexit.register(_Exit())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
