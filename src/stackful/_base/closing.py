"""A base for the objects that a `with` block closes."""

from typing import Any, Self

from .marks import uninterruptible


@uninterruptible
class Closing:
    """The block gives the object itself, and calls its `close` at the end."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self: Any, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
