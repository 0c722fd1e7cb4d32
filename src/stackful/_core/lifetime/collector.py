"""Tell when a finaliser must not switch: in a collection, or deep in a deallocation.

The collector keeps its list heads on the C stack, which a switch moves away, so a finaliser
that it calls must not switch to an older stack.

The callbacks that watch it are built from C callables alone. Python code there would be the
first to run after every collection, and would swallow any control-C pressed during one.
"""

import gc
import sys
from collections.abc import Callable
from functools import partial, reduce
from gc import callbacks
from types import SimpleNamespace
from typing import Any, Final
from weakref import ref

from ..._base import thread_local
from ..c import speedups


class _Flag(set[str]):
    """Non-empty from `flag.start = info` until `flag.stop = info`."""

    # The setters are built-in methods, since a `def` here would be Python code in the callback.
    # Each is given the collector's `info`, a dict with the same keys at a start and at a stop.
    start = property(None, set.update)
    stop = property(None, set.difference_update)


collecting = _Flag()  # true while any thread collects, provided that WATCH is in gc.callbacks
# The collector calls each watcher with (phase, info), which sets `target.start` or `target.stop`.
# The `info` of a start is a new dict each time, so it serves as that collection's token.
_latest = SimpleNamespace(start=None)  # the latest collection of any thread
_mine = thread_local()  # the latest of this thread
# `_latest` comes first, or the thread that collected last could take another's start for its own.
_watchers: Final = [partial(setattr, target) for target in (_latest, collecting, _mine)]
WATCH: Final = _watchers[0]
callbacks.extend(_watchers)

_afterwards: dict[Callable[[], object], None] = {}


def current_collection() -> object | None:
    """Return a token for the collection that this thread is inside, if there is one."""
    if WATCH not in callbacks:
        _watch_again()
    is_mine = collecting and getattr(_mine, "start", None) is _latest.start
    return _latest.start if is_mine else None


def _watch_again() -> None:
    """Put back the callbacks that someone has removed, and catch up with the collector."""
    callbacks[:] = [*_watchers, *(each for each in callbacks if each not in _watchers), _on_phase]
    before = _latest.start
    gc.collect(0)  # does nothing at all during another collection
    if _latest.start is before:  # so one is under way; assume that it is on this thread
        info = {"generation": 0, "collected": 0, "uncollectable": 0}
        for watcher in _watchers:
            watcher("start", info)


def after_collection(work: Callable[[], object]) -> None:
    """Call `work` once, as soon as the present collection has let go of the C stack."""
    _afterwards[work] = None
    if _on_phase not in callbacks:
        callbacks.append(_on_phase)


def _on_phase(phase: str, info: dict[str, Any]) -> None:
    """Do the work that `after_collection` has put off, when the collection stops."""
    if phase == "stop":
        # The collector is walking this list: removing an earlier entry would skip a later one.
        if callbacks[-1] is _on_phase:
            callbacks.pop()
        while _afterwards:
            _afterwards.popitem()[0]()


def _nested(depth: int, *innermost: object) -> list[object]:
    """Return `innermost` inside `depth` levels of lists."""
    # Not a loop, which would wake the JIT: on 3.14 its compiler overflows a small stack.
    return reduce(lambda inner, _: [inner], range(depth), list(innermost))


# Lists that are nested this deep take at least the room on the C stack that CPython waits for:
# 100 levels on 3.13, and 64 KiB on later versions. In most builds they take much more.
_DEPTH: Final = 110 if sys.version_info < (3, 14) else 1500
_IS_SAFE: Final = sys.version_info < (3, 13) or bool(speedups and speedups.sees_stacks)
_PROBES: Final = None if _IS_SAFE else (_nested(_DEPTH), _nested(_DEPTH))


def in_deep_deallocation() -> bool:
    """Tell whether a switch from here could free an object twice. The C twin prevents that.

    Deep in a deallocation CPython puts objects aside to free later, and from 3.13 greenlet would
    free those twice. CPython frees them once there is room on the C stack, so this tests for room.
    """
    try:
        return _PROBES is not None and [_PROBES[0]] != [_PROBES[1]]
    except RecursionError:
        pass
    # The stack may only be small. If it has the room, CPython frees all that it has put aside
    # before a deallocation of ours returns, and that includes our own innermost object.
    innermost: set[object] = set()
    witness, nest = ref(innermost), _nested(_DEPTH, innermost)
    del innermost, nest
    return witness() is not None
