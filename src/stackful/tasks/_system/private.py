"""The private or optional names of CPython that signals need."""

import signal
import struct
from collections.abc import Callable
from functools import cache
from importlib import import_module
from operator import itemgetter
from typing import Any, Final

_ACTION_SIZE: Final = 512  # more bytes than any system's `struct sigaction` has
# `_essence` picks that struct's function, mask and flags.
# On Linux the flags follow 128 bytes of mask, most of them junk.
_FLAGS_AT: Final = struct.calcsize("P") + 128
_essence: Final = itemgetter(slice(_FLAGS_AT - 120), slice(_FLAGS_AT, _FLAGS_AT + 4))
_pythons_own: set[object] = set()  # the essence of what `set_handler` installs

# The public ones are written in Python, and would slow each turn.
get_handler: Callable[[int], Any] = import_module("_signal").getsignal
set_handler: Callable[[int, Any], Any] = import_module("_signal").signal
# Only a real signal ends a blocking call. Windows cannot aim one at a thread, and need not.
signal_thread: Callable[[int, int], None] = getattr(
    signal, "pthread_kill", lambda thread, number: signal.raise_signal(number)
)


@cache
def _through_ctypes() -> tuple[Any, Any] | None:
    """Return the system's `sigaction`, and the type of a buffer for it."""
    try:
        ctypes = import_module("ctypes")
        return ctypes.PyDLL(None).sigaction, ctypes.c_char * _ACTION_SIZE
    except (ImportError, AttributeError, OSError, TypeError):  # then native handlers are not kept
        return None


def native_handler(number: int) -> Any:
    """Return how the system handles a signal, unless that is just as Python sets it."""
    if (found := _through_ctypes()) is None:
        return None
    sigaction, new_buffer = found
    action = new_buffer()
    if sigaction(number, None, action) != 0 or _essence(action.raw) in _pythons_own:
        return None
    return action


def set_handlers(number: int, handler: Any, native: Any) -> None:
    """Set a signal's Python handler, and then put back what `native_handler` gave."""
    set_handler(number, handler)
    if native is not None and (found := _through_ctypes()):
        sigaction, _ = found
        if callable(handler) and (own := native_handler(number)) is not None:
            _pythons_own.add(_essence(own.raw))
        sigaction(number, native, None)
