"""How a body is called, and how its end becomes a message to its resumer."""

from __future__ import annotations

import functools
from typing import Any, cast

from ..._base import NOTHING, report_unraisable, user_traceback
from ..c.guard import set_libraries
from ..fiber import Fiber
from ..message import RAISE, RETURN, RETURNED_NONE, Signal


def call_body(fiber: Fiber) -> Any:
    """Call the body with its arguments."""
    if fiber.names is None:
        return fiber.fn(*fiber.args)
    split = len(fiber.args) - len(fiber.names)
    return fiber.fn(*fiber.args[:split], **dict(zip(fiber.names, fiber.args[split:], strict=True)))


def unwrap_partial(fiber: Fiber) -> None:
    """Take a body out of its `partial`, whose call would hide references from the collector."""
    body = cast("functools.partial[Any]", fiber.fn)
    gap = getattr(functools, "Placeholder", NOTHING)
    if fiber.names is None and not any(argument is gap for argument in body.args):
        fiber.fn, fiber.names = body.func, tuple(body.keywords) or None
        fiber.args = (*body.args, *fiber.args, *body.keywords.values())


def conclude(fiber: Fiber) -> Any:
    """Turn the body's `result` or `failure` into the resumer's message, and let go of it.

    This runs on the body's own stack. What it frees may close the next of a long line of
    coroutines, and each of those then takes its own stack rather than more of one.
    """
    if fiber.libraries:
        set_libraries(fiber, 0)
        fiber.thread.attend()
    if fiber.ending is not None:
        fiber.result, fiber.failure = fiber.ending.review(
            fiber.result, fiber.failure, fiber.closing
        )
    message: Any
    if fiber.closing:
        message = _conclude_close(fiber)
    else:
        if fiber.failure is not None:
            message = Signal(RAISE, _take_failure(fiber))
        else:
            message = RETURNED_NONE if fiber.result is None else Signal(RETURN, fiber.result)
        fiber.divert = None
    fiber.fn = fiber.args = fiber.batch = fiber.item = None
    return message


def _conclude_close(fiber: Fiber) -> Any:
    if isinstance(fiber.failure, GeneratorExit):
        fiber.failure = None
    if fiber.failure is not None and not fiber.dropped:
        return Signal(RAISE, _take_failure(fiber))
    if fiber.failure is not None:
        report_unraisable(_take_failure(fiber), fiber.handle())
    if fiber.dropped:
        fiber.result = NOTHING
    return None if fiber.result is NOTHING else fiber.result


def _take_failure(fiber: Fiber) -> BaseException:
    assert fiber.failure is not None
    error = fiber.kind._translate(
        BaseException.with_traceback(fiber.failure, user_traceback(fiber.failure))
    )
    fiber.failure, fiber.result = None, NOTHING
    return error
