"""Tell, without the C twin, when a drop comes from deep inside a deallocation.

There CPython puts objects aside to free later, and from 3.13 greenlet would free those twice at
a switch. CPython frees them as soon as there is room on the C stack, so room is what is tested.
"""

import sys
from typing import Final

from ..c import speedups


def _nested(depth: int) -> list[object]:
    inner: list[object] = []
    for _ in range(depth):
        inner = [inner]
    return inner


# Comparing two lists that are nested this deep raises RecursionError unless the C stack has the
# room that CPython waits for: 100 levels on 3.13, and 64 KiB on later versions.
_DEPTH: Final = 110 if sys.version_info < (3, 14) else 1500
_IS_SAFE: Final = sys.version_info < (3, 13) or bool(speedups and speedups.sees_stacks)
_PROBES: Final = None if _IS_SAFE else (_nested(_DEPTH), _nested(_DEPTH))


def in_deep_deallocation() -> bool:
    """Tell whether a switch from here could free an object twice."""
    try:
        return _PROBES is not None and [_PROBES[0]] != [_PROBES[1]]
    except RecursionError:
        return True
