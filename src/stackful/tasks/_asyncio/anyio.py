"""What anyio needs to be told, if the program uses it."""

import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib import import_module
from typing import Any


def name_library(name: str | None) -> str | None:
    """Tell anyio which async library is running, and return the earlier name.

    anyio asks sniffio, which recognises asyncio only while one of asyncio's tasks is current.
    """
    if "anyio" not in sys.modules or (thread := _sniffios_state()) is None:
        return None
    earlier: str | None = thread.name
    thread.name = name
    return earlier


@cache
def _sniffios_state() -> Any:
    with suppress(ImportError, AttributeError):  # without it, anyio asks for the running loop
        return import_module("sniffio").thread_local


def uses_anyio() -> bool:
    """Tell whether any of anyio's cancel scopes could be open."""
    return "anyio._backends._asyncio" in sys.modules


def anyio_shield() -> AbstractContextManager[object]:
    """Return a block for a wait that cannot be cut short, in asyncio's current task.

    anyio cancels a task again at each turn of the loop until it has left the scope, and so never
    lets the loop sleep. Only its own shield stops that.
    """
    return import_module("anyio").CancelScope(shield=True) if uses_anyio() else nullcontext()


def is_cancel_of_anyios(error: BaseException) -> bool:
    """Tell whether one of anyio's scopes has caused this `CancelledError`."""
    return uses_anyio() and str(error).startswith(("Cancelled via cancel", "Cancelled by cancel"))


async def anyio_checkpoint() -> None:
    """Raise the cancellation of asyncio's current task, if one of anyio's scopes has one."""
    await import_module("anyio.lowlevel").checkpoint_if_cancelled()
