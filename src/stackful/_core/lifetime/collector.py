"""Tell when the cycle collector is running, and put work off until it has finished.

The collector keeps its list heads on the C stack, which a switch moves away, so a finaliser
that it calls must not switch to an older stack.

The callbacks that watch it are built from C callables alone. Python code there would be the
first to run after every collection, and would swallow any control-C pressed during one.
"""

import gc
from collections.abc import Callable
from functools import partial
from gc import callbacks
from types import SimpleNamespace
from typing import Any, Final

from ..._base import thread_local


class _Flag(set[str]):
    """Non-empty from `flag.start = info` until `flag.stop = info`."""

    start = property(None, set.update)
    stop = property(None, set.difference_update)


collecting = _Flag()  # true while any thread collects, provided that WATCH is in gc.callbacks
_latest = SimpleNamespace(start=None)
_mine = thread_local()
_watchers: Final = [partial(setattr, target) for target in (collecting, _latest, _mine)]
WATCH: Final = _watchers[0]
callbacks.extend(_watchers)

_afterwards: dict[Callable[[], object], None] = {}


def collection() -> object | None:
    """Return a token for the collection that this thread is inside, if there is one."""
    if WATCH not in callbacks:
        _watch_again()
    if collecting and getattr(_mine, "start", None) is _latest.start:
        token: object = _latest.start
        return token
    return None


def _watch_again() -> None:
    """Put back the callbacks that someone has removed, and catch up with the collector."""
    callbacks[:] = [*_watchers, *(each for each in callbacks if each not in _watchers), _on_phase]
    before = _latest.start
    gc.collect(0)  # does nothing at all during another collection
    if _latest.start is before:  # whose thread cannot be known, so take it for this one
        info = {"generation": 0, "collected": 0, "uncollectable": 0}
        for watcher in _watchers:
            watcher("start", info)


def after_collection(work: Callable[[], object]) -> None:
    """Call `work` once, as soon as the present collection has let go of the C stack."""
    _afterwards[work] = None
    if _on_phase not in callbacks:
        callbacks.append(_on_phase)


def _on_phase(phase: str, info: dict[str, Any]) -> None:
    if phase == "stop":
        # The collector is walking this list: removing an earlier entry would skip a later one.
        if callbacks[-1] is _on_phase:
            callbacks.pop()
        while _afterwards:
            _afterwards.popitem()[0]()
