"""How a body is called, and how its end becomes a message to its resumer."""

import functools
from typing import Any, cast

from ..._base import NOTHING, interruptible, report_unraisable, thread_ident, user_traceback
from ..fiber import CREATED, DONE, NO_HOOKS, Fiber, ThreadLike
from ..guard import set_libraries
from ..message import RAISE, RETURN, RETURNED_NONE, Envelope

_claims: dict[Fiber, int] = {}  # the thread that is in `claim` for each


@interruptible
def call_body(fiber: Fiber) -> Any:
    """Call the body with its arguments."""
    if fiber.inbox is not NOTHING:  # an `OuterStack` is waiting, so its inbox must stay empty
        fiber.inbox = None  # a first value is among the arguments by now
    if fiber.names is None:
        return fiber.fn(*fiber.args)
    split = len(fiber.args) - len(fiber.names)
    return fiber.fn(*fiber.args[:split], **dict(zip(fiber.names, fiber.args[split:], strict=True)))


def claim(fiber: Fiber, state: int, thread: ThreadLike | None = None) -> bool:
    """Move an unstarted fiber to `state`. With `CREATED`, only the running `thread` may start it.

    If threads race, only one does so and gets True. Nothing may be written to an unstarted fiber
    before that. A lock would not do: control-C could land at its release, after the change.
    """
    me, won = thread_ident(), False
    try:
        won = _claims.setdefault(fiber, me) == me
        owner = fiber.thread  # an earlier claim's, which holds whoever has won just now
        is_ours = won if owner is None else owner.ident == me
        if not is_ours or fiber.state != CREATED:
            return False
        fiber.state = state  # first, as another thread may be reading both
        fiber.thread = thread
        return True
    finally:
        if won and fiber in _claims:
            del _claims[fiber]


def release_claim(fiber: Fiber) -> None:
    """Undo a `claim` with `CREATED`, unless the fiber has started."""
    if fiber.state == CREATED:
        fiber.forward_to = fiber.thread = None


def discard(fiber: Fiber) -> bool:
    """Finish a fiber if it never started. Return whether it is done."""
    if fiber.state == CREATED and claim(fiber, DONE):
        fiber.fn = fiber.args = fiber.handle_ref = None
        if fiber.hooks is not NO_HOOKS:
            fiber.hooks.let_go(was_closed=False)
    return fiber.state == DONE


def unwrap_partial(fiber: Fiber) -> None:
    """Take a body out of its `partial`, whose call would hide references from the collector."""
    body = cast("functools.partial[Any]", fiber.fn)
    gap = getattr(functools, "Placeholder", NOTHING)
    if fiber.names is None and not any(argument is gap for argument in body.args):
        fiber.fn, fiber.names = body.func, tuple(body.keywords) or None
        fiber.args = (*body.args, *fiber.args, *body.keywords.values())


def conclude(fiber: Fiber) -> Any:
    """Turn the body's `result` or `failure` into the resumer's message, and free the body.

    This runs on the body's own stack. Freeing the body may close another coroutine, and so on down
    a long line. This way each close runs on its own stack, and no one stack overflows.
    """
    if fiber.libraries:
        set_libraries(fiber, 0)
        fiber.thread.close_drops_soon()
    fiber.fn = fiber.args = None  # first, as a finaliser of theirs may have a last item to yield
    if (ending := fiber.hooks.ending) is not None:
        fiber.result, fiber.failure = ending.review(fiber.result, fiber.failure, fiber.closing)
    if fiber.closing and isinstance(fiber.failure, GeneratorExit):
        fiber.failure = None
    if fiber.closing and fiber.dropped:  # nobody is left to receive the outcome
        if fiber.failure is not None:
            report_unraisable(_take_failure(fiber), fiber.handle())
        fiber.result = NOTHING
    if fiber.failure is not None:
        message: Any = Envelope(RAISE, _take_failure(fiber))
    elif fiber.closing:
        message = None if fiber.result is NOTHING else fiber.result
    elif fiber.result is None and ending is None:  # the C twin does not `_settle` this one
        message = RETURNED_NONE
    else:
        message = Envelope(RETURN, fiber.result)
    fiber.batch = None
    if fiber.hooks is not NO_HOOKS:
        fiber.hooks.let_go(was_closed=fiber.closing)
    return message


def _take_failure(fiber: Fiber) -> BaseException:
    """Remove the body's error from the fiber, and return it as the resumer is to see it."""
    assert fiber.failure is not None
    BaseException.with_traceback(fiber.failure, user_traceback(fiber.failure))
    error = fiber.handle_type._translate(fiber.failure)
    fiber.failure, fiber.result = None, NOTHING
    return error
