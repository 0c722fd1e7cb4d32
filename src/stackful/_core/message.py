"""What crosses a switch: a plain value travels as itself, and all else as a `Signal`."""

from typing import Any, Final

RAISE: Final = "raise"  # either way; carries the exception
CLOSE: Final = "close"  # inwards; carries the exception that the closer is handling
RETURN: Final = "return"  # outwards; carries the return value
SPENT: Final = "spent"  # outwards; the coroutine was done before the call
VALUES: Final = "values"  # to or from a Coroutine; carries a tuple whose length matters

RETRACE: Final = object()  # inwards, to a forwarded yield: see `forward.py`


class Signal:
    """A box that its receiver empties, so that the sender's parked frame owns nothing."""

    __slots__ = ("kind", "payload")

    def __init__(self, kind: str, payload: Any = None) -> None:
        self.kind = kind
        self.payload = payload

    def take(self) -> Any:
        """Remove and return the payload."""
        payload, self.payload = self.payload, None
        return payload


RETURNED_NONE: Final = Signal(RETURN)  # the commonest end needs no box of its own
