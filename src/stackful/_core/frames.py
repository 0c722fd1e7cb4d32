"""Read the frames of a fiber, which may be running on another thread meanwhile."""

import gc
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, repeat, takewhile
from operator import call
from types import FrameType
from typing import Any, Final

from .._base import is_users, thread_ident
from .c import HAS_GIL, speedups
from .fiber import RUNNING, Fiber, getcurrent

_with_others_stopped: Final = getattr(speedups, "with_others_stopped", None)  # if there is no GIL


def frames_of(fiber: Fiber, *, ours: bool = False) -> Iterator[FrameType]:
    """Yield the user's frames on all of a fiber's stacks, outermost first; or `ours` as well."""
    holders = [fiber]
    while (outer := holders[-1].outer) is not None:
        holders.append(outer)
    for holder in reversed(holders):
        for frame in reversed(_frames_on_stack(holder)):
            if (ours or is_users(frame)) and fiber.shows(frame):
                yield frame


def _frames_on_stack(fiber: Fiber) -> list[FrameType]:
    """Return the frames on a fiber's newest stack, innermost first."""
    stack = fiber.stack
    if stack is None and fiber.state == RUNNING and fiber.is_plain_code:
        if (child := fiber.child) is not None:
            stack = child.resumer_stack
        else:
            stack = getcurrent() if fiber.thread.ident == thread_ident() else fiber.thread.main
    if not stack:
        return []
    ident = fiber.thread.ident
    read = _with_gil_held if HAS_GIL or ident == thread_ident() else _with_others_stopped
    if read is None:  # without the C twin, nothing can keep the other thread from changing them
        return []
    # The C twin hides a parked stack's frames from greenlet, which has none for a running one.
    top = (speedups and speedups.parked_frame(fiber)) or read(partial(getattr, stack, "gr_frame"))
    top = top or _with_gil_held(sys._current_frames).get(ident)
    if top is None:  # its thread has just ended
        return []
    # This follows `f_back` with built-ins alone, so that no other thread runs during the walk.
    outwards = takewhile(bool, accumulate(repeat("f_back"), getattr, initial=top))
    frames = read(partial(list, outwards))
    try:
        return [frame for frame in frames if frame.f_globals is not globals()]
    finally:
        del top, outwards, frames  # on the running stack, these would keep this frame in a cycle


def _with_gil_held(read: Callable[[], Any]) -> Any:
    """Call a built-in function that reads frames, with no other thread running meanwhile.

    On 3.11, making a frame's object can start the collector. Its finalisers let other threads
    run, and one of those may free the very frame. So turn the collector off, and make all three
    calls from C, since Python code between them would let other threads run too.
    """
    if sys.version_info >= (3, 12) or not gc.isenabled():
        return read()
    try:
        return list(map(call, (gc.disable, read, gc.enable)))[1]
    except BaseException:
        gc.enable()
        raise
