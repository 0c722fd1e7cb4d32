"""The optional C twin of the switch: its source, and this file, which loads it."""

import os
import sys
import warnings
from typing import Any, Final

import greenlet

HAS_GIL: Final = "free-threading" not in sys.version
JIT: Final[bool] = hasattr(sys, "_jit") and sys._jit.is_enabled()

_KNOWN_GREENLET: Final = "3.5."  # the twin relies on what this saves at a switch, and how
_OLDEST_CPYTHON: Final = 0x030B01F0  # the oldest whose private layout the twin knows
_FINAL: Final = 0xF0  # the last byte of the `hexversion` of any but a pre-release


def _load() -> Any:
    """Return the C twin, unless it is unwanted, was never built, or cannot be used."""
    if os.environ.get("STACKFUL_PURE", "") not in ("", "0"):
        return None
    try:
        # A plain statement, which tools that freeze an application can follow.
        from . import _speedups as twin  # type: ignore[attr-defined]
    except ImportError as error:
        from importlib.util import find_spec

        if find_spec(f"{__name__}._speedups") is None:
            return None
        reason: str | None = f"it failed to load ({error}); install stackful again"
    else:
        reason = _why_unsafe(twin)
    if reason is None:
        return twin
    warnings.warn(
        "stackful is running without its C extension, so it is slower, collects no cycles and "
        f"guards no C library: {reason}, or set STACKFUL_PURE=1 to accept that",
        RuntimeWarning,
        stacklevel=1,
    )
    return None


def _why_unsafe(twin: Any) -> str | None:
    """Say why the C twin cannot be used with this greenlet or CPython, or return None."""
    if not greenlet.__version__.startswith(_KNOWN_GREENLET):
        return f"it does not know greenlet {greenlet.__version__}; install greenlet 3.5"
    if not twin.sees_stacks:
        return "it cannot keep this CPython's JIT safe; set PYTHON_JIT=0" if JIT else None
    # A wheel may meet another release than it was built for. Pre-releases change anything.
    built, here = twin.built_for, sys.hexversion
    is_patch = built >> 16 == here >> 16 and built & 0xFF == here & 0xFF == _FINAL
    is_known = here == built or (is_patch and here >= _OLDEST_CPYTHON)
    if is_known and twin.knows_layout:
        return None
    return "it was built for another CPython; build stackful again from its source"


speedups: Any = _load()
accelerated: bool = speedups is not None
