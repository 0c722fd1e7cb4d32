"""The rules of the chain: who may be resumed, and what a yield may cross."""

from __future__ import annotations

import sys
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any, Final
from weakref import ref

from .._base import NOTHING, CoroutineError
from .c.guard import clash, note_libraries, out_of_turn, spoilt
from .fiber import Fiber
from .lifetime.collector import after_collection, collection
from .lifetime.threads import next_order, running
from .message import CLOSE, RAISE, RETRACE, VALUES, Signal
from .record import CREATED, DONE, RUNNING, SUSPENDED
from .stack import Stack, sheltered

if TYPE_CHECKING:
    from .handle import Handle

MAX_DEPTH: Final = 10_000

COLLECTING: Final = (
    "the cycle collector is running a finaliser here; do this outside __del__, "
    "and close generators with a `with` block"
)


def obstacle(target: Fiber, waiting: bool = False) -> str | None:
    """Say why the running code cannot suspend `target`, or return None if it can."""
    if (token := collection()) and target.collection is not token:
        return COLLECTING
    link, barred = running(), None
    note_libraries(link)
    if link.thread.native_runs and target.thread is link.thread:
        barred = clash(target, waiting)
    while True:
        reasons = link.no_waits if waiting else link.no_yields
        if reasons and barred is None:
            barred = reasons[-1]
        if link is target or link.parent is None:
            return target.out_of_reach(link, barred, waiting)
        link = link.parent


def prepare(handle: Handle, parent: Fiber, back: Stack, message: Any) -> Fiber:
    """Check that `handle` may run under `parent`, ready it, and return the link to wake."""
    fiber = handle._fiber
    if parent.child is not None:  # a transfer
        context = parent.child.context
    elif (context := back.gr_context) is None:
        copy_context()  # creates the running greenlet's, which is otherwise not shareable
        context = back.gr_context
    if fiber.state != CREATED:
        return _rejoin(handle, fiber, parent, context, message)
    args = first_arguments(handle, message)
    if parent.depth >= MAX_DEPTH:
        raise _too_deep()
    thread = parent.thread
    pool = thread.pool
    owner, order = ref(handle, fiber), next_order()
    own_context = context.copy() if fiber.context is NOTHING else None
    if token := collection():
        idle = [
            sheltered(pool.bear)()
        ]  # born below the collector's frames, it leaves them in place
        after_collection(fiber.outlive_collection)
    else:
        if parent.parent is None:
            try:
                sys._getframe(pool.depth)
            except ValueError:
                pool.rebase()
        idle = pool.idle
        while not idle:
            sheltered(pool.refill)()
    if fiber.state != CREATED:  # another thread got in first
        raise handle._busy()
    # The caller switches to it before making any call.
    fiber.state = RUNNING
    fiber.kind = handle.__class__
    fiber.thread = thread
    stack = fiber.stack = idle[-1]
    del idle[-1]
    stack._stackful_fiber = fiber
    if own_context is None and not fiber.is_task:
        fiber.context = context
    stack.gr_context = fiber.context if own_context is None else own_context
    fiber.args = args
    fiber.make_args = None
    fiber.owner = owner
    fiber.order = order
    fiber.collection = token
    fiber.launcher = None if token else pool.launcher
    fiber.drops = thread.drops
    thread.live[fiber] = None
    return fiber


def first_arguments(handle: Handle, message: Any) -> tuple[Any, ...]:
    """Return the arguments of a body whose first resume brings `message`."""
    if type(message) is Signal and message.kind is VALUES:
        values: tuple[Any, ...] = message.take()
        return values
    if message is not None:
        handle._take_first(message)
    fiber = handle._fiber
    make_args = fiber.make_args  # read once, as a close from another thread clears it
    return fiber.args if make_args is None else make_args(fiber)


def _rejoin(handle: Handle, fiber: Fiber, parent: Fiber, context: Context, message: Any) -> Fiber:
    if fiber.thread is not None and fiber.thread is not parent.thread:
        raise CoroutineError(
            f"cannot resume {fiber!r} from thread {parent.thread.name!r}: "
            f"it runs on {fiber.thread.name!r}; {handle._thread_advice}"
        )
    if fiber.state != SUSPENDED:
        raise handle._busy()
    if (token := collection()) and fiber.collection is not token:
        raise CoroutineError(f"cannot resume {fiber!r}: {COLLECTING}")
    kind = message.kind if type(message) is Signal else None
    unwinds = message is RETRACE or kind is CLOSE
    if parent.thread.native_runs:
        if reason := out_of_turn(fiber):
            raise CoroutineError(f"cannot resume or close {fiber!r}: {reason}")
        if not unwinds and kind is not RAISE and (reason := spoilt(fiber)):
            raise CoroutineError(f"cannot resume {fiber!r}: {reason}")
    top = fiber
    while top.child is not None:
        top = top.child
    if top.depth - fiber.depth + parent.depth >= MAX_DEPTH and not unwinds:
        raise _too_deep()
    lend(fiber, context, parent.depth + 1)
    if fiber.state != SUSPENDED or top.child is not None or top.state == DONE:
        # A signal handler or a finaliser got in first.
        raise handle._busy()
    return top


def lend(link: Fiber | None, context: Context | None, depth: int) -> None:
    """Give each link from `link` inwards the context of its resumer, and its depth."""
    while link is not None and link.stack is not None:  # a finaliser may have just ended it
        own = link.stack.gr_context
        # One that yielded inside Context.run() keeps that context until it leaves the call.
        if own is link.context and not link.is_task:
            own = link.stack.gr_context = link.context = context
        link.depth = depth
        link, context, depth = link.child, own, depth + 1


def _too_deep() -> RecursionError:
    return RecursionError(
        f"a chain of coroutines may be {MAX_DEPTH:,} long; look for one that starts another "
        "without end, or use transfer(), which does not nest"
    )
