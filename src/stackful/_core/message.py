"""What crosses a switch: a plain value travels as itself, and all else in an `Envelope`."""

from __future__ import annotations

from typing import Any, Final, NoReturn

from .._base import keep_context, pack, reraise
from .fiber import Fiber
from .stack import own_exception

RAISE: Final = "raise"  # either way; carries the exception
CLOSE: Final = "close"  # inwards; carries the exception that the closer is handling
RETURN: Final = "return"  # outwards; carries the return value
SPENT: Final = "spent"  # outwards; the coroutine was done before the call
VALUES: Final = "values"  # to or from a Coroutine; carries a tuple whose length matters

STOP_FORWARDING: Final = object()  # inwards, to a forwarded yield: see `forward.py`


class Envelope:
    """A box that its receiver empties, so that the sender's parked frame owns nothing."""

    __slots__ = ("kind", "payload")

    def __init__(self, kind: str, payload: Any = None) -> None:
        self.kind = kind
        self.payload = payload

    @staticmethod
    def raising(error: BaseException) -> Envelope:
        """Make an envelope that has its receiver raise `error`."""
        return Envelope(RAISE, error)

    @property
    def is_error(self) -> bool:
        """Whether its receiver is to raise the payload."""
        return self.kind is RAISE

    def take(self) -> Any:
        """Remove and return the payload."""
        payload, self.payload = self.payload, None
        return payload


RETURNED_NONE: Final = Envelope(RETURN)  # the commonest end needs no box of its own


def is_error(message: object) -> bool:
    """Tell whether a message has its receiver raise an error."""
    return type(message) is Envelope and message.kind is RAISE


def is_unwinding(message: object) -> bool:
    """Tell whether a message closes its receiver, or only readies it for a close or a throw."""
    return message is STOP_FORWARDING or (type(message) is Envelope and message.kind is CLOSE)


def receive(fiber: Fiber, envelope: Envelope) -> Any:
    """Return or raise for an envelope of values, a throw or a close, at the yield it wakes."""
    if envelope.kind is VALUES:
        if type(fiber.reply) is not Envelope:
            return pack(envelope.take())
        fiber.reply.payload = envelope.take()  # `yield_values` wants to count them
        return fiber.reply
    if envelope.kind is RAISE:
        raise_thrown(envelope)
    fiber.begin_closing()  # the only kind left is CLOSE
    try:
        if fiber.hooks.ending is None:
            raise GeneratorExit
        return fiber.hooks.ending.refuse()
    except BaseException as error:
        keep_context(error, envelope.take())
        raise


def raise_thrown(envelope: Envelope) -> NoReturn:
    """Raise a thrown error. Its context is what the body is handling, never the resumer."""
    if own_exception() is None:
        reraise(envelope.take())
    raise envelope.take()
