"""What anyio needs to be told, if the program uses it."""

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module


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
