"""The rules of the chain: who may be resumed, and what a yield may cross."""

import sys
from contextvars import copy_context
from typing import Any, Final
from weakref import ref

from .._base import CoroutineError
from .fiber import Fiber
from .lifetime.collector import collecting, collection
from .lifetime.threads import next_order, running
from .message import CLOSE, Signal
from .record import CREATED, DONE, REMOTE, RUNNING, SUSPENDED

MAX_DEPTH: Final = 10_000

OUTSIDE: Final = (
    "there is no coroutine here; run this code as the body of a Generator, a Coroutine or a pull"
)
COLLECTING: Final = (
    "the cycle collector is running a finaliser here; do this outside __del__, "
    "and close generators with a `with` block"
)


def obstacle(target: Fiber, waiting: bool = False) -> str | None:
    """Say why the running code cannot suspend `target`, or return None if it can."""
    if collecting and _predates_collection(target):
        return COLLECTING
    link, barred = running(), None
    while True:
        reasons = link.no_waits if waiting else link.no_yields
        if reasons and barred is None:
            barred = reasons[-1]
        if link is target or link.parent is None:
            break
        link = link.parent
    if target.state == REMOTE:  # any thread may call its yield
        return barred
    if link is target:
        return barred or (OUTSIDE if target.parent is None and not waiting else None)
    if target.state == DONE:
        return f"{target!r} has finished; its callback works only until its body returns"
    if target.thread is not None and target.thread is not link.thread:
        return f"{target!r} runs on thread {target.thread.name!r}; {target.kind._thread_advice}"
    return f"{target!r} is not running this code; call its yield only from inside its body"


def _predates_collection(fiber: Fiber) -> bool:
    token = collection()
    return token is not None and fiber.cohort is not token


def prepare(handle: Any, parent: Fiber, back: Any, message: Any) -> Fiber:
    """Check that `handle` may run under `parent`, ready it, and return the link to wake."""
    fiber: Fiber = handle._fiber
    if parent.child is not None:  # a transfer
        context = parent.child.context
    elif (context := back.gr_context) is None:
        copy_context()  # creates the running greenlet's, which is otherwise not shareable
        context = back.gr_context
    if fiber.state != CREATED:
        return _rejoin(handle, fiber, parent, context, message)
    if message is not None:
        handle._take_first(message)
    if parent.depth >= MAX_DEPTH:
        raise _too_deep()
    record = parent.thread
    pool = record.pool
    args = fiber.args if type(fiber.args) is tuple else fiber.args(fiber)
    owner, order = ref(handle, fiber), next_order()
    if collecting and (cohort := collection()):
        idle = [pool.bear()]  # born below the collector's frames, it leaves them in place
    else:
        if parent.parent is None:
            try:
                sys._getframe(pool.depth)
            except ValueError:
                pool.rebase()
        idle = pool.idle
        while not idle:
            pool.refill()
        cohort = pool.launcher
    if fiber.state != CREATED:  # another thread got in first
        raise handle._busy()
    # The caller switches to it before making any call.
    fiber.state = RUNNING
    stack = fiber.stack = idle[-1]
    del idle[-1]
    stack._stackful_fiber = fiber
    if not fiber.isolated:
        fiber.context = context
    stack.gr_context = fiber.context
    fiber.args = args
    fiber.owner = owner
    fiber.order = order
    fiber.cohort = cohort
    fiber.kind = handle.__class__
    fiber.thread = record
    fiber.drops = record.drops
    record.live[fiber] = None
    return fiber


def _rejoin(handle: Any, fiber: Fiber, parent: Fiber, context: Any, message: Any) -> Fiber:
    if fiber.thread is not parent.thread:
        raise CoroutineError(
            f"cannot resume {fiber!r} from thread {parent.thread.name!r}: "
            f"it runs on {fiber.thread.name!r}; {handle._thread_advice}"
        )
    if fiber.state != SUSPENDED:
        raise handle._busy()
    if collecting and _predates_collection(fiber):
        raise CoroutineError(f"cannot resume {fiber!r}: {COLLECTING}")
    top = fiber
    while top.child is not None:
        top = top.child
    shift = parent.depth + 1 - fiber.depth
    if top.depth + shift > MAX_DEPTH and not (type(message) is Signal and message.kind is CLOSE):
        raise _too_deep()
    lend(fiber, context, parent.depth + 1)
    if fiber.state != SUSPENDED or top.child is not None or top.state == DONE:
        # A signal handler or a finaliser got in first.
        raise handle._busy()
    return top


def lend(link: Any, context: Any, depth: int) -> None:
    """Give each link from `link` inwards the context of its resumer, and its depth."""
    while link is not None and link.stack is not None:  # a finaliser may have just ended it
        own = link.stack.gr_context
        # One that yielded inside Context.run() keeps that context until it leaves the call.
        if own is link.context and not link.isolated:
            own = link.stack.gr_context = link.context = context
        link.depth = depth
        link, context, depth = link.child, own, depth + 1


def _too_deep() -> RecursionError:
    return RecursionError(
        f"a chain of coroutines may be {MAX_DEPTH:,} long; look for one that starts another "
        "without end, or use transfer(), which does not nest"
    )
