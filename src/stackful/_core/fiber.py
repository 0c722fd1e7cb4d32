"""One coroutine's state and links, kept apart from both its handle and its greenlet.

Users own the handle; the running stack and the library own only the fiber. That is why
dropping the handle can close the coroutine.

A fiber links to things whose classes are built on this file. The protocols say what the core
needs of each.
"""

from __future__ import annotations

import enum
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextvars import Context
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Final, NamedTuple, NoReturn, Protocol, TypeAlias

import greenlet

from .._base import FORKED, NOTHING, CoroutineError, thread_ident
from .c import speedups

# `T | Unset` marks a field that is None in some states of the fiber. mypy checks every use against
# T, but does not demand tests for None, which would slow the switch.
Unset: TypeAlias = Any

# Values of Fiber.state.
CREATED: Final = 0
SUSPENDED: Final = 1
RUNNING: Final = 2  # on a chain, whether or not it is the innermost link
DONE: Final = 3

# The most `@deep` calls on one stack. A switch copies the C stack of all those on the newest.
LEVELS_PER_STACK: Final = 100

OUTSIDE: Final = (
    "there is no coroutine here; run this code as the body of a Generator, a Coroutine or a pull, "
    "or, on a thread that works for a body, call the emit of a pull(..., thread=True)"
)


class State(enum.Enum):
    """Where a coroutine is in its life."""

    CREATED = "created"
    """Not yet resumed."""
    SUSPENDED = "suspended"
    """Stopped at a yield or a transfer."""
    RUNNING = "running"
    """Its own code is executing."""
    WAITING = "waiting"
    """It resumed another, or is held inside a suspended one."""
    DONE = "done"
    """It returned, failed or was closed."""


STATES: Final = State.CREATED, State.SUSPENDED, State.RUNNING, State.DONE  # by Fiber.state


if TYPE_CHECKING:

    class Stack(greenlet.greenlet):
        """A greenlet, which names the fiber that runs on it."""

        _stackful_fiber: Fiber

    def getcurrent() -> Stack: ...

else:
    Stack = greenlet.greenlet  # greenlet switches its own type faster than a subclass
    getcurrent = greenlet.getcurrent


class Switch(Protocol):
    """The bound `switch` of a pooled stack, of which each has just one.

    Code that switches to a stack must keep that stack alive until it is woken in turn. It holds
    this method instead, so the stack's reference count shows whether any other code has kept it.
    """

    __self__: Stack

    def __call__(self) -> Any: ...


class HandleLike(Protocol):
    """What the files below `handle.py` need of a `Handle`."""

    _fiber: Fiber
    _thread_advice: ClassVar[str]

    @classmethod
    def _stand_in(cls, fiber: Fiber) -> HandleLike: ...
    @staticmethod
    def _translate(error: BaseException) -> BaseException: ...
    def _resume(self, /, value: Any = None) -> Any: ...
    def _settle(self, envelope: Any) -> Any: ...
    def _first_arguments(self, value: Any) -> tuple[Any, ...]: ...
    def _busy(self) -> Exception: ...
    def _ignored_close(self) -> RuntimeError: ...


class ThreadLike(Protocol):
    """What the files below `lifetime/threads.py` need of a `ThreadRecord`."""

    ident: int
    name: str
    ended: bool
    main: Stack
    live: dict[Fiber, None]
    drops: list[Fiber]
    native_runs: list[Any]  # only `guard.py` looks inside these
    pool: Any  # only `chain.prepare` needs the `Pool`

    def new_root(self) -> Fiber: ...
    def close_drops(self) -> None: ...
    def close_drops_soon(self) -> None: ...
    def close_all(self, others: Iterable[Fiber] = ()) -> None: ...


class Ending(Protocol):
    """A face's own rules for a close and for the body's end. Once closed, no yield suspends."""

    advice_for_close: str  # how to have a body on a thread of its own stop sooner

    def refuse(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return or raise in place of the yield where a close arrives, and of every later one."""

    def on_lost_item(self, fiber: Fiber, error: BaseException, /) -> Any:
        """Return or raise for an `emit` that was refused, or could not make its item."""

    def on_fork(self) -> None:
        """Take note that this is a child which the body, or a thread beside it, has forked."""

    def review(
        self, result: Any, failure: BaseException | None, closing: bool, /
    ) -> tuple[Any, BaseException | None]:
        """As the body ends, return the result, or NOTHING, and the failure to pass on."""

    def take_loss(self) -> BaseException | None:
        """As the resumer hears of the end, return an error that cost it an item, if any."""

    def check_whole(self) -> None:
        """Raise if the body was cut off, so that its end must never pass for a clean one."""


class Hooks:
    """The ways in which a face changes one fiber's start, yields and end.

    `Face`, in `handle.py`, explains each.
    """

    __slots__ = ("ending", "item", "make_args", "yield_override")

    def __init__(
        self,
        make_args: Callable[[Fiber], tuple[Any, ...]] | None = None,
        yield_override: Callable[..., Any] | None = None,
        item: Callable[..., Any] | None = None,
        ending: Ending | None = None,
    ) -> None:
        self.make_args = make_args
        self.yield_override = yield_override
        self.item = item
        self.ending = ending

    def let_go(self, *, was_closed: bool) -> None:
        """Free the face's functions, as the fiber is done. A close goes on refusing late yields."""
        self.make_args = self.item = None
        if not was_closed:
            self.yield_override = None


NO_HOOKS: Final = Hooks()  # shared by all the fibers that have none, and never changed


class Behind(NamedTuple):
    """The `context` of a fiber that got a new resumer while it was inside `Context.run`.

    No fast path takes such a fiber, so `lend_context` sees it again once it has left that call.
    """

    lent: Context | None  # the earlier resumer's, to which that call will go back


class Batch(list[Any]):
    """The items that a body has made ahead. The yield that fills it suspends the body."""

    __slots__ = ("size",)

    def __init__(self, size: int) -> None:
        self.size = size


class Record:
    """All that is stored for one coroutine. `c/speedups.h` lists the same fields."""

    __slots__ = (
        "args", "batch", "child", "closing", "collection", "context", "delegate", "depth",
        "dropped", "drops", "failure", "fn", "forward_to", "forwarder", "handle_ref", "handle_type",
        "hooks", "inbox", "launcher", "levels", "libraries", "names", "no_waits", "no_yields",
        "order", "origin", "outer", "parent", "peer", "reply", "result", "resumer_stack", "runner",
        "scheduled", "scope", "stack", "state", "switch_to", "symmetric", "thread",
    )  # fmt: skip

    def __init__(self, fn: Any, args: tuple[Any, ...], origin: CodeType | str) -> None:
        self.fn: Callable[..., Any] | Unset = fn
        self.args: tuple[Any, ...] | Unset = args
        self.names: tuple[str, ...] | None = None  # the keywords of the last arguments
        self.origin = origin
        self.result: Any = NOTHING
        self.failure: BaseException | None = None  # what the body raised, until that is passed on
        self.state: int = CREATED
        self.closing = False
        self.dropped = False  # nobody is left to receive its outcome

        self.handle_ref: weakref.ref[HandleLike] | None = None  # set once it has started
        self.handle_type: type[HandleLike] | Unset = None  # None for plain code
        self.thread: ThreadLike | Unset = None
        self.drops: list[Fiber] | None = None  # the same list as thread.drops, but quicker to reach
        self.order = 0  # grows with the time of starting
        self.stack: Stack | Unset = None
        self.switch_to: Switch | Unset = None  # None unless the stack is from the pool
        self.launcher: Stack | None = None  # the pool's greenlet that started its stack ...
        self.collection: object = None  # ... or the collection that did, until that has ended
        self.levels = 0  # calls of `@deep` functions that it is inside ...
        self.outer: Fiber | None = None  # ... and the latest `OuterStack` that they have filled

        self.parent: Fiber | Unset = None  # the fiber that resumed it ...
        self.resumer_stack: Stack | Unset = None  # ... and that one's stack
        self.child: Fiber | Unset = None  # the one that it resumed; a named yield keeps the link
        self.depth = 0  # how many links there are between it and the root, itself included
        self.inbox: Any = None  # NOTHING from the start of a switch until the message arrives

        # Its latest resumer's context; a `Behind`; or NOTHING, if it is isolated.
        self.context: Any = None
        self.scheduled = False  # its handle is a `Scheduled`
        self.symmetric = False  # a Coroutine: it may transfer ...
        self.peer: Any = None  # ... and once it has, this is its `Peer`
        self.no_yields: tuple[str, ...] = ()  # reasons why no yield may suspend it
        self.no_waits: tuple[str, ...] = ()  # likewise, for the wait of a scheduled fiber
        self.libraries = 0  # a bit for each of guard.LIBRARIES that is on its C stack

        self.hooks = NO_HOOKS
        self.reply: Any = None  # what a yield returns in place of None
        self.batch: Batch | None = None

        self.delegate: Any = None  # the iterator of the yield_from that it is suspended in
        self.forward_to: Fiber | None = None  # the fiber that its yields suspend: see forward.py
        self.forwarder: Fiber | None = None  # the fiber whose forwarded yield suspended it

        # The core only carries these two, for whoever schedules fibers.
        self.runner: Any = None
        self.scope: Any = None

    def __call__(self: Any, _: object) -> None:
        """Queue the fiber to be closed, because its handle has been freed.

        The fiber itself is the callback of `handle_ref`, which saves an object.
        """
        fiber: Fiber = self
        fiber.dropped = True
        fiber.thread.drops.append(fiber)
        fiber.thread.close_drops_soon()


init_record: Final = Record.__init__  # the C twin takes its defaults from this
if not TYPE_CHECKING and speedups is not None:
    Record = speedups.Record


class Fiber(Record):
    """One link of a chain: a coroutine, or the plain code at the chain's root."""

    __slots__ = ()

    on_drop = Record.__call__

    def __repr__(self) -> str:
        return f"<{self.handle_type.__name__ if self.handle_type else 'coroutine'} {self.name}>"

    @property
    def name(self) -> str:
        """The body's qualified name."""
        return self.origin if isinstance(self.origin, str) else self.origin.co_qualname

    @property
    def is_plain_code(self) -> bool:
        """Whether it stands for a thread's own code, and not for a body that someone resumes."""
        return self.handle_type is None

    @property
    def is_spent(self) -> bool:
        """Whether it has ended, and its resumer has been told."""
        return self.state == DONE

    def status(self) -> State:
        """Derive the public state."""
        if self.state != RUNNING:
            return STATES[self.state]
        if self.is_forwarded():
            return State.SUSPENDED
        if self.child is not None:
            return State.WAITING
        if self.stack is getcurrent() or self.parent is None:
            return State.RUNNING
        is_held = self.root().status() is State.SUSPENDED
        return State.WAITING if is_held else State.RUNNING

    def chain(self) -> Iterator[Fiber]:
        """Yield this fiber, its resumer, and so on outwards."""
        link: Fiber | None = self
        while link is not None:
            yield link
            link = link.parent

    def root(self) -> Fiber:
        """Return the outermost link of its chain."""
        *_, outermost = self.chain()
        return outermost

    def handle(self) -> HandleLike:
        """Return its handle, or a stand-in if that has been dropped."""
        ref = self.handle_ref  # read once, as another thread may clear it
        handle = None if ref is None else ref()
        return self.handle_type._stand_in(self) if handle is None else handle

    def is_forwarded(self) -> bool:
        """Tell whether a forwarded yield has suspended it together with its `forward_to`."""
        target = self.forward_to
        return target is not None and target.state == SUSPENDED and target.forwarder is not None

    def override_yields(self, override: Callable[..., Any]) -> None:
        """Have `yield_` call `override`, in a fiber that has no hooks of a face's."""
        self.hooks = Hooks(yield_override=override)

    def take_loss(self) -> BaseException | None:
        """Return what `Ending.take_loss` does. A body that has lost an item has no result."""
        loss = None if self.hooks.ending is None else self.hooks.ending.take_loss()
        if loss is not None:
            self.result = NOTHING
        return loss

    # A fiber with a thread of its own overrides the methods from here on.

    def resumer(self) -> Fiber | None:
        """Return the fiber that waits for it to yield, even on another thread."""
        return self.parent

    def is_resumed_here(self) -> bool:
        """Tell whether the running thread is the one that resumes it."""
        return self.thread.ident == thread_ident()

    def shows(self, frame: FrameType) -> bool:
        """Tell whether a frame on its stack counts as the body's."""
        return True

    def yields_as_is(self) -> bool:
        """Tell whether its yields only pass a value on, so that they can be skipped."""
        if self.libraries or type(self.context) is Behind:
            return False
        return self.hooks is NO_HOOKS and self.batch is None

    def yield_blocks(self, link: Fiber) -> bool:
        """Tell whether its yield would block the thread of `link`, and so suspend no other link."""
        return False

    def why_out_of_reach(self, here: ThreadLike) -> str | None:
        """Say why code on `here`, whose chain it is not on, cannot suspend it; or return None."""
        if self.state == DONE:
            return f"{self!r} has finished; its callback works only until its body returns"
        if self.thread is not None and self.thread is not here:
            advice = self.handle_type._thread_advice
            return f"{self!r} runs on thread {name_apart(self.thread, here)}; {advice}"
        advice = "" if self.symmetric else ", or pass thread=True if another task calls back"
        return f"{self!r} is not running this code; call its yield only inside its body{advice}"

    def why_no_resumer(self) -> str | None:
        """Say why no resumer could take a yield of it, or return None if one could."""
        return OUTSIDE if self.parent is None else None

    def hand_over(self, value: Any) -> Any:
        """Yield `value` with no switch, and return the reply; or NOTHING, if it needs a switch."""
        return NOTHING

    def take_turn(self, me: Fiber, handle: HandleLike, message: Any) -> Any:
        """Resume it for the running `me`, and return the answer; or NOTHING, for a switch."""
        return NOTHING

    def try_resume(self, handle: HandleLike) -> None:
        """Raise if a resume would be refused. The body may be woken, and must then yield again."""
        if self.state != CREATED:
            handle._resume(None)

    def begin_closing(self) -> None:
        """Take note that a close has reached the body."""
        if self.batch is not None:
            self.batch.size = 0  # a yield that ignores the close must suspend, to be noticed
        if self.hooks.ending is not None:
            self.batch = None
            self.hooks.yield_override = self.hooks.ending.refuse
        self.closing = True

    def awaits_close(self) -> bool:
        """Tell whether it is open, and could be closed now."""
        return self.status() is State.SUSPENDED

    def abandon(self) -> bool:
        """Close it for no caller and with no switch; or return False, if it needs a switch."""
        return False

    def on_fork(self) -> None:
        """In a forked child, keep an `emit` or a stream from reaching the parent's consumer."""
        if self.hooks.ending is not None:
            self.no_yields += (FORKED,)
            self.hooks.yield_override = _refuse_in_child
            self.hooks.ending.on_fork()


def _refuse_in_child(*args: Any, **kwargs: Any) -> NoReturn:
    raise CoroutineError(f"cannot yield: {FORKED}")


def name_apart(thread: ThreadLike, other: ThreadLike) -> str:
    """Name a thread so that it differs from `other`. A pool may give all its threads one name."""
    return repr(thread.name) + (f" (ident {thread.ident})" if thread.name == other.name else "")
