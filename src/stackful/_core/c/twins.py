"""Choose between the Python and the C twin, and give the C twin what it needs of the rules."""

import functools
import gc
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import greenlet

from ... import _base
from .. import chain, fiber, forward, message, peers, stack, switch, transfers, yields
from ..fiber import Fiber, HandleLike, Stack
from ..lifetime import body, collector, pool, threads
from . import guard, speedups

# A greenlet that was built with assertions contains this text. Such a build reads the target of a
# switch again once the caller is woken, so the caller must keep the target alive until then.
_ASSERTION = b"!self->pimpl->args()"


class Resumable:
    """The base that owns the fiber and resumes it."""

    __slots__ = ("_fiber",)
    _fiber: Fiber

    if TYPE_CHECKING:

        def _resume(self, /, value: Any = None) -> Any: ...

    else:
        _resume = switch.resume


class Iterating(Resumable):
    """Adds the hot methods of a generator."""

    __slots__ = ("_prefetched",)
    _prefetched: list[Any]  # when set: prefetched items, the next one last

    if TYPE_CHECKING:

        def __next__(self) -> Any: ...

    else:

        def __next__(self, /):
            return switch.resume(self)

    def send(self, /, *args: Any) -> Any:
        """Resume, making the pending yield return the argument."""
        if len(args) != 1:
            raise TypeError(f"generator.send() takes exactly one argument ({len(args)} given)")
        return self._resume(args[0])

    vars(send)["__text_signature__"] = "($self, value, /)"  # it counts them only for the message

    def _refill(self) -> Any:
        """Return the next item, now that `_prefetched` is empty."""
        raise NotImplementedError


class Emit(speedups.EmitBase if speedups else object):  # type: ignore[misc]
    """The C twin's `yields.Emit`: it acts as a function does, but binds to no instance."""

    __slots__ = ("__dict__", "__weakref__", "_emits_for")
    __module__ = "stackful"
    _emits_for: Fiber

    def __getattr__(self, name: str) -> Any:
        """Take `__name__`, `__wrapped__` and the like from the Python twin, unless they are set."""
        return getattr(yields.emitter(self._emits_for), name)

    def __get__(self, instance: object, owner: object = None) -> "Emit":
        return self  # `inspect.isroutine` asks for this method

    __reduce__ = yields.Emit.__reduce__


class Table:
    """All that the C twin takes from Python. `speedups.h` lists the same names."""

    # The rules to which it leaves all but the common case.
    resume: Callable[[HandleLike, Any], Any] = switch.resume
    resume_forwarding: Callable[[HandleLike, Any], Any] = forward.resume_forwarding
    stop_forwarding: Callable[[Fiber], Any] = forward.stop_forwarding
    transfer: Callable[[Any, Any], Any] = transfers.transfer
    wait: Callable[[HandleLike, deque[Any], float], Any] = switch.wait
    yield_: Callable[[Any], Any] = yields.yield_
    yield_named: Callable[[Fiber, Any], Any] = switch.yield_named
    emit: Callable[[Fiber], Any] = yields.emit
    offer: Callable[[Fiber, Any], Any] = yields.offer
    on_lost_item: Callable[[Fiber, BaseException], Any] = chain.on_lost_item
    receive: Callable[[Fiber, message.Envelope], Any] = message.receive
    on_stray_wakeup: Callable[[Fiber, Any, BaseException | None], Any] = switch.on_stray_wakeup
    stay_idle: Callable[[pool.Pool, Any, BaseException | None], bool] = pool.stay_idle
    running: Callable[[], Fiber] = threads.running
    next_order: Callable[[], int] = threads.next_order
    close_drops_soon: Callable[[threads.ThreadRecord], None] = threads.ThreadRecord.close_drops_soon
    init_record: Callable[[Fiber, Any, tuple[Any, ...], str], None] = fiber.init_record
    call_body: Callable[[Fiber], Any] = body.call_body
    unwrap_partial: Callable[[Fiber], None] = body.unwrap_partial
    greenlet_tracer: Callable[[], object] = greenlet.gettrace
    make_decoy: Callable[[], Iterator[None]] = stack.switched_by_stackful

    # The names of the methods that handles and fibers override.
    settle: str = HandleLike._settle.__name__
    refill: str = Iterating._refill.__name__
    take_turn: str = Fiber.take_turn.__name__
    hand_over: str = Fiber.hand_over.__name__

    # Classes and constants.
    Fiber: type[fiber.Fiber] = fiber.Fiber
    Envelope: type[message.Envelope] = message.Envelope
    Emit: type[Any] = Emit
    partial: type[Any] = functools.partial
    CREATED: int = fiber.CREATED
    SUSPENDED: int = fiber.SUSPENDED
    RUNNING: int = fiber.RUNNING
    DONE: int = fiber.DONE
    MAX_DEPTH: int = chain.MAX_DEPTH
    MAX_IDLE: int = pool.MAX_IDLE
    MAX_IDLE_AFTER_SCHEDULED: int = pool.MAX_IDLE_AFTER_SCHEDULED
    LEVELS_PER_STACK: int = fiber.LEVELS_PER_STACK
    READS_TARGET: bool = bool(speedups) and guard.contains(greenlet._greenlet.__file__, _ASSERTION)
    NOTHING: object = _base.NOTHING
    STOP_FORWARDING: object = message.STOP_FORWARDING
    RETURNED_NONE: message.Envelope = message.RETURNED_NONE
    CLOSE: str = message.CLOSE
    RETURN: str = message.RETURN
    VALUES: str = message.VALUES
    WATCH: object = collector.WATCH

    # Containers that it reads in place.
    collecting: set[str] = collector.collecting
    callbacks: list[Any] = gc.callbacks
    modules: dict[str, ModuleType] = sys.modules

    # Slots, which it reads by their offsets. Each is annotated with what it holds. mypy objects to
    # a slot that is read from its class, but still checks its name and type.
    envelope_kind: str = message.Envelope.kind  # type: ignore[misc]
    envelope_payload: Any = message.Envelope.payload  # type: ignore[misc]
    emit_fiber: fiber.Fiber = Emit._emits_for
    thread_pool: pool.Pool = threads.ThreadRecord.pool  # type: ignore[misc]
    thread_main: Stack = threads.ThreadRecord.main  # type: ignore[misc]
    thread_live: dict[fiber.Fiber, None] = threads.ThreadRecord.live  # type: ignore[misc]
    thread_native_runs: list[Any] = threads.ThreadRecord.native_runs  # type: ignore[misc]
    peer_handle_ref: object = peers.Peer.handle_ref  # type: ignore[misc]
    peer_leader: peers.Peer | None = peers.Peer.leader  # type: ignore[misc]
    peer_last: object = peers.Peer.last  # type: ignore[misc]
    pool_idle: list[fiber.Switch] = pool.Pool.idle  # type: ignore[misc]
    pool_idle_fiber: fiber.Fiber = pool.Pool.idle_fiber  # type: ignore[misc]
    pool_launcher: Stack | None = pool.Pool.launcher  # type: ignore[misc]
    pool_depth: int = pool.Pool.depth  # type: ignore[misc]


if TYPE_CHECKING or speedups is None:
    running, transfer = threads.running, _base.unbound(transfers.transfer)
    yield_, yield_named = _base.unbound(yields.yield_), switch.yield_named
    yield_.__module__ = transfer.__module__ = __name__  # where pickle will look for them
    emitter, yielder = yields.emitter, yields.yielder
    resume_forwarding, wait = forward.resume_forwarding, switch.wait
else:
    speedups.configure(Table)
    Resumable, Iterating = speedups.Resumable, speedups.Iterating
    running, transfer = speedups.running, speedups.transfer
    yield_, yield_named = speedups.yield_, speedups.yield_named
    emitter, yielder = speedups.emitter, speedups.yielder
    resume_forwarding, wait = speedups.resume_forwarding, speedups.wait
