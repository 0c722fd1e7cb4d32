"""The switch: resume and yield, complete with every rule. `transfers.py` has the third kind.

The C twin takes the common path of each and calls these for the rest.

A message waits in the inbox of the fiber that it wakes. A fiber that switches away takes these
steps:

1. It saves what its inbox holds, and empties it. A signal handler or a finaliser may switch between
   a wake-up and the reading of the message, and must not lose that message.
2. It changes the states and links, and switches. It makes no call after the first change, since
   control-C is raised at calls and must find the chain whole.
3. Once woken, it reads its inbox and puts back what it saved.

Under a trace function other code can still run between any two lines. The empty inbox tells that
code that a switch is under way, so it must leave dropped coroutines for later and restore any link
that it disturbs. `stack.py` explains the `LEAVE_JIT` blocks.
"""

from collections import deque
from gc import callbacks
from typing import Any

from .._base import NOTHING, CoroutineError, keep_context, reraise
from .c import accelerated
from .chain import MAX_DEPTH, prepare, why_cannot_suspend
from .fiber import DONE, RUNNING, SUSPENDED, Fiber, HandleLike, getcurrent
from .guard import WHICH_LIBRARIES, libraries_under_plain_code, note_libraries
from .lifetime.collector import WATCH, collecting, current_collection
from .lifetime.threads import running
from .message import CLOSE, RAISE, SPENT, STOP_FORWARDING, VALUES, Envelope, is_unwinding, receive
from .peers import note_running
from .stack import LEAVE_JIT, safe_to_switch, switch_stacks


def resume(handle: HandleLike, /, value: Any = None) -> Any:
    """Run to the next yield or to the end, and return the value yielded or returned."""
    top = fiber = handle._fiber  # `top` is the link to wake: the innermost that `fiber` holds
    resumer_stack = getcurrent()
    me = running()
    saved = me.inbox
    try:
        me.inbox = NOTHING
        # Most resumes need no check or preparation. These tests are spelt out, since a call for
        # them would cost the Python twin more than a tenth of a switch.
        is_usual = (
            not accelerated  # the C twin calls this only for an unusual resume
            # It is a lone suspended fiber of this thread ...
            and fiber.state == SUSPENDED
            and fiber.child is None
            and fiber.drops is me.drops
            # ... that needs no other context variables than it had last time ...
            and (
                fiber.context is resumer_stack.gr_context
                or fiber.context is NOTHING
                or fiber.scheduled
            )
            # ... and the thread is in no switch, has no drops to close, has room on its chain, ...
            and saved is not NOTHING
            and not me.drops
            and me.depth < MAX_DEPTH
            # ... and is in no collection, which we would not know of without our callback.
            and not collecting
            and WATCH in callbacks
        )
        if not is_usual:
            if saved is NOTHING:
                return _resume_in_mid_switch(me, handle, value)
            me.inbox = saved
            if accelerated:
                note_libraries(me)
            if me.drops and not fiber.dropped and not current_collection():
                me.thread.close_drops()
            if (answer := answer_without_switch(me, handle, value)) is not NOTHING:
                return handle._settle(answer) if type(answer) is Envelope else answer
            me.inbox = NOTHING
            top = prepare(handle, me, resumer_stack, value)
        if fiber.peer is not None and not is_unwinding(value):
            note_running(fiber)
        if LEAVE_JIT:
            try:
                raise LookupError
            except LookupError:
                pass
        me.child = fiber
        fiber.state = RUNNING
        fiber.parent = me
        fiber.resumer_stack = resumer_stack
        fiber.depth = me.depth + 1
        top.inbox = value
        switch_to = top.switch_to
        try:
            answer = switch_stacks(switch_to, me, fiber) if accelerated else switch_to()
            answer = me.inbox if me.inbox is not NOTHING else on_stray_wakeup(me, answer, None)
        except BaseException as error:
            answer = on_stray_wakeup(me, None, error)
    finally:
        me.inbox = saved
        del resumer_stack  # or a traceback would keep this stack from being reused
    if me.peer is not None and not me.closing:
        note_running(me)
    # Only `resume_values` sends VALUES, and it wants the envelope, to count the values in that.
    if type(answer) is not Envelope or (type(value) is Envelope and value.kind is VALUES):
        return answer
    return handle._settle(answer)


vars(resume)["__text_signature__"] = "($self, /, value=None)"  # as `Coroutine.resume`


def answer_without_switch(me: Fiber, handle: HandleLike, message: Any) -> Any:
    """Handle the resume of a fiber that is done or has its own thread, and return the outcome.

    For any other fiber return NOTHING, and the caller must switch to it. If a forwarded yield holds
    the fiber, undo that first, unless this resume only sends a value to the outermost link.
    """
    fiber = handle._fiber
    if (answer := fiber.take_turn(me, handle, message)) is not NOTHING:
        return answer
    kind = message.kind if type(message) is Envelope else VALUES
    if fiber.state != DONE and fiber.thread is me.thread:
        if fiber.forwarder is not None and kind is not VALUES:
            _undo_forwarding(fiber)
        elif fiber.forward_to is not None and fiber.is_forwarded():
            _undo_forwarding(fiber.forward_to)
    if fiber.state != DONE:
        return NOTHING
    if kind is CLOSE:  # a finaliser has closed it since the caller looked
        return None
    if fiber.thread is not None and fiber.thread.ended and fiber.dropped:
        raise CoroutineError(
            f"cannot resume {fiber!r}: it was closed when its thread {fiber.thread.name!r} "
            f"ended; {fiber.handle_type._thread_advice}"
        )
    return Envelope(SPENT)


def _undo_forwarding(fiber: Fiber) -> None:
    """Suspend each link that a forwarded yield holds at a yield of its own."""
    # These yields replace one that was allowed, so a `NoYield` entered since must not refuse them.
    reasons, fiber.no_yields = fiber.no_yields, ()
    try:
        fiber.handle()._resume(STOP_FORWARDING)
    finally:
        fiber.no_yields = reasons


def _resume_in_mid_switch(me: Fiber, handle: HandleLike, value: Any) -> Any:
    """Resume from a finaliser or a signal handler that has interrupted a switch of `me`."""
    child = me.child
    try:
        me.child = me.inbox = None
        return resume(handle, value)
    finally:
        me.inbox = NOTHING
        me.child = child


def yield_named(fiber: Fiber, /, value: Any = None) -> Any:
    """Suspend the coroutine with all that it has resumed, and return what the next resume sends."""
    return suspend(fiber, value, False)


def suspend(fiber: Fiber, value: Any, waiting: bool) -> Any:
    """Make a named yield or, with `waiting`, the wait of a scheduled fiber."""
    resumer_stack, parent = fiber.resumer_stack, fiber.parent
    me = fiber
    # Does this yield need any check? The usual one, by the fiber's own code, needs none.
    if (
        fiber.stack is not getcurrent()  # the yield crosses other fibers, or is misplaced
        or resumer_stack is None  # it is plain code, or has a thread of its own
        or (fiber.no_waits if waiting else fiber.no_yields)  # a `NoYield` block is open
        or collecting  # the cycle collector is running ...
        or WATCH not in callbacks  # ... or may be, as someone has removed our callback
        or accelerated  # the C twin calls this only for an unusual yield
    ):
        if (reply := fiber.hand_over(value)) is not NOTHING:
            return reply
        if reason := why_cannot_suspend(fiber, waiting):
            raise CoroutineError(f"cannot {'wait' if waiting else 'yield'}: {reason}")
        me = running()
    if LEAVE_JIT:
        try:
            raise LookupError
        except LookupError:
            pass
    switch_back = parent.switch_to or resumer_stack.switch
    saved = me.inbox
    me.inbox = NOTHING
    fiber.state = SUSPENDED
    fiber.parent = fiber.resumer_stack = parent.child = None
    parent.inbox = value
    value = parent = resumer_stack = None
    try:
        value = switch_stacks(switch_back, me, fiber) if accelerated else switch_back()
        value = me.inbox if me.inbox is not NOTHING else on_stray_wakeup(me, value, None)
    except BaseException as error:
        value = on_stray_wakeup(me, None, error)
    finally:
        me.inbox = saved
    if value is None:
        return fiber.reply
    return receive(fiber, value) if type(value) is Envelope else value


def wait(handle: HandleLike, ready: deque[Any], until: float, /) -> Any:
    """Suspend a scheduled fiber. This is the one yield that its `no_yields` do not refuse.

    `ready` holds the handles that its scheduler would resume next. Until that time of
    `time.monotonic`, the C twin may take the first and switch straight to it.
    """
    return suspend(handle._fiber, None, True)


def on_stray_wakeup(me: Fiber, value: Any, error: BaseException | None) -> Any:
    """Handle a wake-up that brought no message, or that control-C interrupted.

    Another greenlet library may switch or throw to a resumer's greenlet. It means to wake the
    coroutine that runs under that resumer, so the wake-up is passed to `me.child`. A suspended
    coroutine passes it to its parent greenlet. Returns the message, once one has arrived.
    """
    try:
        while me.inbox is NOTHING:
            target = me.child.stack if me.child else getcurrent().parent
            if not target:
                _unlink_dead_child(me)
                break
            try:
                if value is WHICH_LIBRARIES:
                    value = libraries_under_plain_code()
                if error is None:
                    value = safe_to_switch(target.switch)(value)
                else:
                    value = safe_to_switch(target.throw)(type(error), error, error.__traceback__)
                    error = None
            except BaseException as another:
                error = another
        if error is None:
            return me.inbox
        if type(me.inbox) is Envelope and me.inbox.kind is RAISE and error.__context__ is None:
            keep_context(error, me.inbox.take())
        reraise(error)
    finally:
        error = None


def _unlink_dead_child(me: Fiber) -> None:
    """Unlink a child whose greenlet died without a message, as repeated control-C can cause."""
    child, me.child = me.child, None
    me.inbox = Envelope(RAISE, CoroutineError(f"the greenlet of {child!r} died; make a new one"))
    child.state = DONE
    child.stack = child.switch_to = child.parent = child.resumer_stack = None
    child.thread.live.pop(child, None)
