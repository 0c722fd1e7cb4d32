"""The optional C twin of the switch, and what needs it. This file loads it."""

import os
import sys
from importlib import import_module
from typing import Any, Final

import greenlet

HAS_GIL: Final = "free-threading" not in sys.version
JIT: Final[bool] = hasattr(sys, "_jit") and sys._jit.is_enabled()

_KNOWN_GREENLET: Final = "3.5."  # the twin relies on what this saves at a switch, and how
_OLDEST_CPYTHON: Final = 0x030B01F0  # the oldest whose private layout the twin knows
_FINAL: Final = 0xF0  # the last byte of the `hexversion` of any but a pre-release


def _load() -> Any:
    """Return the C twin, unless it is unwanted, missing, or unsafe on this CPython or greenlet."""
    pure = os.environ.get("STACKFUL_PURE", "") not in ("", "0")
    if pure or not greenlet.__version__.startswith(_KNOWN_GREENLET):
        return None
    try:
        twin = import_module("stackful._core.c._speedups")
    except ImportError:
        return None
    if not twin.sees_stacks:
        return None if JIT else twin  # it could not keep the JIT's machine code alive
    # A wheel may meet another release than it was built for. Pre-releases change anything.
    built, here = twin.built_for, sys.hexversion
    is_patch = built >> 16 == here >> 16 and built & 0xFF == here & 0xFF == _FINAL
    is_known = here == built or (is_patch and here >= _OLDEST_CPYTHON)
    return twin if is_known and twin.knows_layout else None


speedups: Any = _load()
accelerated: bool = speedups is not None
