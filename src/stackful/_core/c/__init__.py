"""Load the optional C twin of the switch."""

import os
from importlib import import_module
from typing import Any


def _load() -> Any:
    if os.environ.get("STACKFUL_PURE", "") not in ("", "0"):
        return None
    try:
        return import_module("stackful._core.c._speedups")
    except ImportError:
        return None


speedups: Any = _load()
accelerated: bool = speedups is not None
