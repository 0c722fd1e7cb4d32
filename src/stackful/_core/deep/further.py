"""Make one call on a further stack of the running fiber.

The fiber takes a stack from the pool as its own, and leaves an `OuterStack` parked on the one that
is full. The pool's loop finds the call in that, makes it, and moves the fiber back: see
`pool._leave_further_stack`. Meanwhile a yield suspends the fiber as always.
"""

import mmap
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final

from ..._base import NOTHING, keep_context, reraise, user_traceback
from ..c import accelerated, speedups
from ..fiber import LEVELS_PER_STACK, RUNNING, Fiber, getcurrent
from ..guard import libraries_here
from ..lifetime.collector import current_collection, in_deep_deallocation
from ..stack import LEAVE_JIT, own_exception, switch_stacks
from ..switch import on_stray_wakeup

MAX_LEVELS: Final = 2_000_000
MAX_BYTES: Final = 3_600_000_000
_FRAME_BYTES: Final = 260  # about what a frame takes, and then its part of a traceback
_PROBE_STEP: Final = 4 << 20  # bytes of stacks between two calls of `_check_room_to_unwind`
_MOST_FRAMES: Final = 250  # on one stack, without the C twin

if TYPE_CHECKING or not (speedups and speedups.sees_stacks):

    def has_room(me: Fiber, /) -> bool:
        """Tell whether the running fiber's newest level can stay on its present stack.

        Only the C twin sees how much is left of the recursion limit and of the C stack. Calls of
        C functions use up both, so this allows only a quarter of the limit.
        """
        inherited = 0 if me.switch_to is None else me.thread.pool.depth
        try:
            sys._getframe(min((sys.getrecursionlimit() - inherited) // 4, _MOST_FRAMES))
        except ValueError:
            return me.levels % LEVELS_PER_STACK != 0
        return False

    def _frames_in_use() -> int:
        return _MOST_FRAMES * 3 // 2  # half as much again, for greenlet's frame objects

else:
    has_room, _frames_in_use = speedups.has_room, speedups.recursion_depth


class OuterStack(Fiber):
    """A stack that a fiber has left for a further one. Its `outer` is the one before that.

    Its body is the call that it waits for. The fiber is its `parent`, whose handled exception that
    call sees, and its `child`, to which it passes a stray wake-up.
    """

    def __init__(self, me: Fiber, call: Callable[[], Any]) -> None:
        super().__init__(_on_further_stack, (me, call, own_exception()), _on_further_stack.__code__)
        self.state = RUNNING
        self.thread = me.thread
        self.inbox = NOTHING
        self.parent = self.child = me
        self.stack = getcurrent()
        self.switch_to = me.switch_to
        self.launcher = me.launcher
        self.outer = me.outer
        self.libraries = libraries_here()
        # The bytes that it and the earlier ones hold.
        self.size: int = _frames_in_use() * _FRAME_BYTES + getattr(me.outer, "size", 0)


def call_further(me: Fiber, call: Callable[[], Any]) -> Any:
    """Return `call()`, made on a further stack of `me`, which is running."""
    try:
        if me.inbox is NOTHING or current_collection() or in_deep_deallocation():
            return call()  # this is a finaliser or a signal handler that must not switch now
        outer = OuterStack(me, call)
        try:
            _move_to_further_stack(me, outer)
            return outer.result if outer.failure is None else reraise(outer.failure)
        finally:  # a traceback keeps this frame
            outer.failure = outer.args = outer.stack = None
    except BaseException as error:
        BaseException.with_traceback(error, user_traceback(error))
        raise


def _move_to_further_stack(me: Fiber, outer: OuterStack) -> None:
    """Return once the call has been made there."""
    pool = me.thread.pool
    idle = pool.stacks_for(me)
    if LEAVE_JIT:
        try:
            raise LookupError
        except LookupError:
            pass
    # No call from here to the switch: control-C cannot land half-way.
    switch_to = me.switch_to = idle[-1]
    del idle[-1]
    me.stack = switch_to.__self__
    me.launcher = pool.launcher
    me.outer = outer
    me.stack._stackful_fiber = me
    me.stack.gr_context = outer.stack.gr_context
    try:
        woke = switch_stacks(switch_to, me, outer, outer) if accelerated else switch_to()
        if outer.inbox is NOTHING:
            on_stray_wakeup(outer, woke, None)
    except BaseException as error:
        keep_context(error, outer.failure)
        on_stray_wakeup(outer, None, error)


def _on_further_stack(me: Fiber, call: Callable[[], Any], handled: BaseException | None) -> Any:
    """Check the limits, and make the call with its caller's handled error still current."""
    outer: Any = me.outer
    outer.size += getattr(outer.stack, "_stack_saved", 0)  # the C stack, which greenlet has copied
    if me.levels >= MAX_LEVELS or outer.size > MAX_BYTES:
        raise RecursionError(
            f"@deep allows {MAX_LEVELS:,} levels and {MAX_BYTES / 10**9:g} GB of stacks, and this "
            f"is level {me.levels:,}; look for a recursion that never ends"
        )
    if outer.size // _PROBE_STEP > getattr(outer.outer, "size", 0) // _PROBE_STEP:
        _check_room_to_unwind(outer.size, me.levels)
    has_room(me)  # the first call on a stack notes how much room there is
    # Get the next stack now. Leaving a full stack for it would make an object for each frame.
    me.thread.pool.stacks_for(me)
    if handled is None:
        return call()
    traceback = handled.__traceback__
    try:
        reraise(handled)
    except BaseException:
        BaseException.with_traceback(handled, traceback)
        del handled, traceback
        return call()


def _check_room_to_unwind(size: int, levels: int) -> None:
    """Refuse to go deeper unless the address space could hold as much again, for a traceback.

    greenlet ends the process if it cannot get the memory for a switch.
    """
    try:
        mmap.mmap(-1, size + 4 * _PROBE_STEP, access=mmap.ACCESS_COPY).close()
    except OSError:
        raise RecursionError(
            f"@deep has too little memory left to go past level {levels:,}; look for a recursion "
            "that never ends, or raise the process's limit on memory"
        ) from None
