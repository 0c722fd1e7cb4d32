"""`transfer`: one coroutine takes the place of another, under the same resumer.

The switch takes the steps that `switch.py` describes.
"""

from typing import Any, Final

from .._base import NOTHING, CoroutineError, make_exception, reraise
from .c import accelerated
from .chain import prepare, why_cannot_suspend
from .fiber import CREATED, RUNNING, SUSPENDED, Fiber
from .lifetime.collector import current_collection
from .lifetime.threads import running
from .message import Envelope, raise_thrown, receive
from .peers import Joining, group_of, holder_of, innermost_peer
from .stack import LEAVE_JIT, switch_stacks
from .switch import answer_without_switch, on_stray_wakeup

_CLOSING: Final = "it is being closed; let it finish first"


def transfer(co: Any, value: Any = None, *, throw: Any = None, leaving: Any = None) -> Any:
    """Suspend the innermost peer of `co`, with all that it has resumed, and run `co` in its place.

    Returns what next resumes the suspended one, by `resume` or by `transfer`. If no peer of `co` is
    running, the calling `Coroutine` is suspended, and becomes one; where `current()` is None, this
    is then `co.resume(value)`.

    :param throw: Raise this where `co` is suspended, in place of passing a value.
    :param leaving: The running `Coroutine` to suspend, peer or not.
    """
    me, fiber = running(), _fiber_of(co)
    if throw is not None:
        if value is not None:
            raise TypeError("transfer() passes either a value or throw=; leave one of them out")
        value = Envelope.raising(make_exception(throw))
        del throw  # its traceback will own this frame
    # A link that a suspended peer holds goes on only together with that peer.
    if fiber.state == RUNNING and (holder := holder_of(fiber)) is not fiber:
        co, fiber = holder.handle(), holder
    # Choose the `link` of this chain whose place `fiber` takes.
    group = group_of(fiber)
    if leaving is not None:
        link = _running_link(me, leaving)
        are_peers = group is not None and group_of(link) is group
    elif group is not None and (peer := innermost_peer(me, group)) is not None:
        link, are_peers = peer, True
    elif me.symmetric:
        link, are_peers = me, False
    else:
        return co.throw(value.take()) if type(value) is Envelope else co.resume(value)
    if link is fiber or me is fiber:  # it is running already
        return reraise(value.take()) if type(value) is Envelope else value
    if me.drops and not current_collection():
        me.thread.close_drops()
    if fiber.state != SUSPENDED or fiber.forwarder is not None:
        answer = answer_without_switch(me, co, value)
        if answer is not NOTHING:
            return co._settle(answer)
    if link.closing:
        raise CoroutineError(f"cannot transfer from {link!r}: {_CLOSING}")
    # Only the C twin can see native libraries, so without it the usual case needs no check.
    in_doubt = accelerated or link is not me or me.no_yields or current_collection()
    if in_doubt and (reason := why_cannot_suspend(link)):
        raise CoroutineError(f"cannot transfer from {link!r}: {reason}")

    resumer_stack, parent = link.resumer_stack, link.parent
    saved = me.inbox
    try:
        me.inbox = NOTHING
        joining = None if are_peers else Joining(link, co)
        if fiber.state == CREATED and type(value) is Envelope:
            # No yield can take the error, so a body that only raises it runs in place of its own.
            top = prepare(co, parent, resumer_stack, None)
            _unused_body = fiber.fn, fiber.args  # to free them now could run any code
            fiber.fn, fiber.args = raise_thrown, (value,)
        else:
            top = prepare(co, parent, resumer_stack, value)
        if LEAVE_JIT:
            try:
                raise LookupError
            except LookupError:
                pass
        if joining is not None:  # spelt out, as no call may come after the first change
            link.peer, fiber.peer = joining.ours, joining.theirs
            group = joining.smaller.leader = joining.larger
            group.size += joining.smaller.size
        assert group is not None
        group.last = fiber.peer.handle_ref
        link.state = SUSPENDED
        link.parent = link.resumer_stack = None
        parent.child = fiber
        fiber.state = RUNNING
        fiber.parent = parent
        fiber.resumer_stack = resumer_stack
        fiber.depth = link.depth
        top.inbox = value
        value = parent = resumer_stack = leaving = None
        try:
            switch_to = top.switch_to
            value = switch_stacks(switch_to, link, fiber, me) if accelerated else switch_to()
            value = me.inbox if me.inbox is not NOTHING else on_stray_wakeup(me, value, None)
        except BaseException as error:
            value = on_stray_wakeup(me, None, error)
    finally:
        me.inbox = saved
    return receive(link, value) if type(value) is Envelope else value


def _fiber_of(co: Any) -> Fiber:
    fiber = getattr(co, "_fiber", None)
    if not (isinstance(fiber, Fiber) and fiber.symmetric):
        raise TypeError(
            f"transfer() takes a Coroutine, not {type(co).__name__}; make one with Coroutine(fn)"
        )
    return fiber


def _running_link(me: Fiber, leaving: Any) -> Fiber:
    link = _fiber_of(leaving)
    if link not in me.chain():
        raise CoroutineError(
            f"cannot transfer from {link!r}: it is not running this code; "
            "leaving= takes the running Coroutine, or one that has resumed it"
        )
    return link
