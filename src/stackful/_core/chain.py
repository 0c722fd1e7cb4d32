"""The rules of the chain: who may be resumed, and what a yield may cross."""

from contextvars import Context, copy_context
from functools import partial
from typing import Any, Final, cast
from weakref import ref

from .._base import NOTHING, CoroutineError
from .fiber import CREATED, DONE, RUNNING, SUSPENDED, Behind, Fiber, HandleLike, Stack, name_apart
from .guard import note_libraries, why_out_of_turn, why_runs_clash, why_spoilt, why_stack_must_stay
from .lifetime.body import claim, release_claim
from .lifetime.collector import after_collection, current_collection
from .lifetime.pool import Pool
from .lifetime.threads import next_order, outlive_collection, running
from .message import RAISE, VALUES, Envelope, is_unwinding

MAX_DEPTH: Final = 10_000

SENT_AHEAD: Final = (
    "cannot send a value to a prefetching generator, whose body has run ahead; use prefetch=0"
)
COLLECTING: Final = (
    "the cycle collector is running a finaliser here; do this outside __del__, "
    "and close generators with a `with` block"
)


def why_cannot_suspend(target: Fiber, waiting: bool = False) -> str | None:
    """Say why the running code cannot suspend `target`, or return None if it can."""
    if (token := current_collection()) and target.collection is not token:
        return COLLECTING
    link, refusal = running(), None
    note_libraries(link)
    if link.thread.native_runs and target.thread is link.thread:
        refusal = why_stack_must_stay(link, target, waiting) or why_runs_clash(target, waiting)
    while True:
        reasons = link.no_waits if waiting else link.no_yields
        # A task on a `thread=True` body's thread may yield for the body. That blocks the whole
        # thread and suspends no task, so the links further out do not matter.
        blocks = link.scheduled and not waiting and target.yield_blocks(link)
        if blocks:
            reasons = reasons[1:]  # skip the refusal that every scheduled fiber is born with
        if reasons and refusal is None:
            refusal = reasons[-1]
        if link is target or link.parent is None or blocks:
            break
        link = link.parent
    if link is not target and (reason := target.why_out_of_reach(link.thread)):
        return reason
    return refusal if refusal or waiting else target.why_no_resumer()


def refuse_item(fiber: Fiber, reason: str) -> Any:
    """Refuse a yield of `fiber` that was to pass on an item."""
    try:
        raise CoroutineError(f"cannot yield: {reason}")
    except CoroutineError as refusal:
        return on_lost_item(fiber, refusal)


def on_lost_item(fiber: Fiber, error: BaseException) -> Any:
    """Raise an error that kept an item from being yielded, or let the face's ending handle it."""
    try:
        if fiber.hooks.ending is None:
            raise error
        return fiber.hooks.ending.on_lost_item(fiber, error)
    finally:
        del error  # its traceback owns this frame


class _Reason(str):
    """The reason of a `NoYield`. A fiber lists it once, however many such blocks are open."""

    blocks = 0


class NoYield:
    """A block in which no yield may suspend a fiber: `fiber`, or else the one that enters it.

    With `waits`, the wait of a scheduled fiber is refused too.
    """

    def __init__(self, reason: str, *, waits: bool, fiber: Fiber | None = None) -> None:
        self._reason, self._waits, self._fiber = reason, waits, fiber
        self._entered: list[tuple[Fiber, _Reason]] = []

    def __enter__(self) -> None:
        fiber = self._fiber or running()
        if self._reason in fiber.no_yields:
            reason = cast(_Reason, fiber.no_yields[fiber.no_yields.index(self._reason)])
        else:
            reason = _Reason(self._reason)
            fiber.no_yields += (reason,)
            if self._waits:
                fiber.no_waits += (reason,)
        reason.blocks += 1
        self._entered.append((fiber, reason))

    def __exit__(self, *exc_info: object) -> None:
        fiber, reason = self._entered.pop(self._place_of(running()))
        reason.blocks -= 1
        if not reason.blocks:
            fiber.no_yields = without_reason(fiber.no_yields, reason)
            fiber.no_waits = without_reason(fiber.no_waits, reason)

    def _place_of(self, here: Fiber) -> int:
        """Find the entry that ends. A native generator can carry a block to another fiber."""
        for place in reversed(range(len(self._entered))):
            if self._entered[place][0] is here:
                return place
        return -1


def without_reason(reasons: tuple[str, ...], reason: str) -> tuple[str, ...]:
    """Return `reasons` without the first occurrence of `reason`."""
    if reason not in reasons:
        return reasons
    at = reasons.index(reason)
    return reasons[:at] + reasons[at + 1 :]


def prepare(handle: HandleLike, parent: Fiber, resumer_stack: Stack, message: Any) -> Fiber:
    """Check that `handle` may run under `parent`, ready it, and return the link to wake."""
    fiber = handle._fiber
    if resumer_stack.gr_context is None:
        copy_context()  # makes the running greenlet create its context, so that it can be lent
    context = cast(Context, resumer_stack.gr_context)
    if fiber.state != CREATED:
        return _rejoin(handle, parent, context, message)
    thread = parent.thread
    pool: Pool = thread.pool
    if not claim(fiber, CREATED, thread):
        raise _taken_by_another_thread(handle, message)
    try:
        args = first_arguments(handle, message)
        if parent.depth >= MAX_DEPTH:
            fiber.handle_ref = None  # as `forget_unstarted` does
            raise _too_deep()
        owner, order = ref(handle, fiber), next_order()
        own_context = context.copy() if fiber.context is NOTHING else None
        if token := current_collection():
            # A switch to an older stack would move the collector's C frames, so start one here.
            idle = pool.start_stacks(1, [])
            after_collection(partial(outlive_collection, fiber))
        else:
            idle = pool.stacks_for(parent)
    except BaseException:
        release_claim(fiber)
        raise
    if fiber.state != CREATED:  # a finaliser or a signal handler has just started or closed it
        raise handle._busy()
    # From here to the caller's switch there is no call, so control-C cannot land half-way.
    fiber.thread, fiber.state = thread, RUNNING
    fiber.handle_type = handle.__class__
    fiber.switch_to = idle[-1]
    stack = fiber.stack = fiber.switch_to.__self__
    del idle[-1]
    stack._stackful_fiber = fiber
    if own_context is None and not fiber.scheduled:
        fiber.context = context
    stack.gr_context = fiber.context if own_context is None else own_context
    fiber.args = args
    fiber.handle_ref = owner
    fiber.order = order
    fiber.collection = token
    fiber.launcher = None if token else pool.launcher
    fiber.drops = thread.drops
    thread.live[fiber] = None
    return fiber


def forget_unstarted(fiber: Fiber) -> None:
    """Cancel the callback of `Handle._if_dropped_unstarted`, as a start was tried and refused."""
    if claim(fiber, CREATED, running().thread):
        fiber.handle_ref = None
        release_claim(fiber)


def _taken_by_another_thread(handle: HandleLike, message: Any) -> Exception:
    if type(message) is not Envelope or message.kind is VALUES:
        return handle._busy()
    return CoroutineError(
        f"another thread is starting or closing {handle!r}; {handle._thread_advice}"
    )


def first_arguments(handle: HandleLike, message: Any) -> tuple[Any, ...]:
    """Return the arguments of a body whose first resume brings `message`."""
    if type(message) is Envelope:
        if message.kind is not VALUES:  # a throw or a close that raced with another thread
            raise _taken_by_another_thread(handle, message)
        return cast("tuple[Any, ...]", message.take())
    if message is not None:
        return handle._first_arguments(message)
    fiber = handle._fiber
    return fiber.args if fiber.hooks.make_args is None else fiber.hooks.make_args(fiber)


def _rejoin(handle: HandleLike, parent: Fiber, context: Context, message: Any) -> Fiber:
    """Do what `prepare` does, for a fiber that has already started."""
    fiber = handle._fiber
    if fiber.thread is not None and fiber.thread is not parent.thread:
        raise CoroutineError(
            f"cannot resume {fiber!r} from thread {name_apart(parent.thread, fiber.thread)}: "
            f"it runs on {name_apart(fiber.thread, parent.thread)}; {handle._thread_advice}"
        )
    if fiber.state != SUSPENDED:
        raise handle._busy()
    if (token := current_collection()) and fiber.collection is not token:
        raise CoroutineError(f"cannot resume {fiber!r}: {COLLECTING}")
    kind = message.kind if type(message) is Envelope else None
    unwinds = is_unwinding(message)
    if parent.thread.native_runs:
        if reason := why_out_of_turn(fiber, running(), parent):
            raise CoroutineError(f"cannot resume or close {fiber!r}: {reason}")
        if not unwinds and kind is not RAISE and (reason := why_spoilt(fiber)):
            raise CoroutineError(f"cannot resume {fiber!r}: {reason}")
    top = fiber
    while top.child is not None:
        top = top.child
    if top.depth - fiber.depth + parent.depth >= MAX_DEPTH and not unwinds:
        raise _too_deep()
    lend_context(fiber, context, parent.depth + 1)
    if fiber.state != SUSPENDED or top.child is not None or top.state == DONE:
        # A signal handler or a finaliser has resumed or closed it since the checks above.
        raise handle._busy()
    return top


def lend_context(link: Fiber | None, context: Context | None, depth: int) -> None:
    """Give each link from `link` inwards the context of its resumer, and its depth."""
    while link is not None and link.stack is not None:  # a finaliser may have just ended it
        own = link.stack.gr_context
        lent = link.context.lent if type(link.context) is Behind else link.context
        if lent is not NOTHING and not link.scheduled:
            if own is lent:
                own = link.stack.gr_context = link.context = context
            else:  # it has yielded inside Context.run(), and keeps that context for now
                link.context = lent if lent is context else Behind(lent)
        link.depth = depth
        link = link.child
        context = own
        depth += 1


def _too_deep() -> RecursionError:
    return RecursionError(
        f"a chain of coroutines may be {MAX_DEPTH:,} long; look for one that starts another "
        "without end, or use transfer(), which does not nest"
    )
