"""Every private name of asyncio that tasks use, with what happens if it is missing."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any


def _ask_for_running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


running_loop: Callable[[], asyncio.AbstractEventLoop | None]
running_loop = getattr(asyncio, "_get_running_loop", _ask_for_running_loop)


def has_business(loop: Any, own_callback: Callable[[object], bool]) -> bool:
    """Tell whether the loop has work besides its `own_callback`s. If in doubt, it has."""
    try:
        handles = [*loop._ready, *loop._scheduled]
        return bool(
            any(not (each.cancelled() or own_callback(each._callback)) for each in handles)
            or asyncio.all_tasks(loop)
            or loop._signal_handlers
            or loop._default_executor
            or len(loop._selector.get_map()) > 1  # one is the loop's own, for waking it
        )
    except AttributeError:
        return True
