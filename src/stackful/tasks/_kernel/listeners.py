"""The listeners of `debug.listen`, which hear of each task's turns."""

from collections.abc import Callable
from functools import partial
from typing import Any, Final

from ..._base import report_unraisable
from ..._core import NoYield

_IN_A_LISTENER: Final = (
    "this is a listener of debug.listen(), which runs between a task's steps; "
    "have it send_nowait() to a Channel that a task reads"
)

listeners: list[Callable[[str, Any], object]] = []


def add_listener(listener: Callable[[str, Any], object]) -> Callable[[], None]:
    """Tell `listener` of every turn from now on. Return the function that ends that."""
    listeners.append(listener)
    return partial(listeners.remove, listener)


def announce(event: str, task: object) -> None:
    """Tell every listener."""
    for listener in listeners[:]:
        try:
            with NoYield(_IN_A_LISTENER, waits=True):
                listener(event, task)
        except Exception as error:
            report_unraisable(error, listener)
