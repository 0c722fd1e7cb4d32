"""What the C twin takes from the rules."""

import functools
import gc
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import greenlet

from ... import _base
from .. import chain, fiber, forward, guard, message, peers, stack, switch, transfers, yields
from ..c import speedups
from ..fiber import Fiber, HandleLike, Stack
from ..lifetime import body, collector, pool, threads
from .bases import Emit, Iterating


def _greenlet_has_assertions() -> bool:
    """Tell whether greenlet reads the target of a switch again, once the caller has been woken.

    Only an assertion does, and nothing but its text in the binary shows that it was compiled in.
    To keep the target alive in every build would leak a greenlet that owns a generator.
    """
    return guard.contains(greenlet._greenlet.__file__, b"!self->pimpl->args()")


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
    READS_TARGET: bool = speedups is not None and _greenlet_has_assertions()
    NOTHING: object = _base.NOTHING
    NO_HOOKS: fiber.Hooks = fiber.NO_HOOKS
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
    batch_size: int = fiber.Batch.size  # type: ignore[misc]
    hooks_make_args: object = fiber.Hooks.make_args  # type: ignore[misc]
    hooks_yield_override: object = fiber.Hooks.yield_override  # type: ignore[misc]
    hooks_item: object = fiber.Hooks.item  # type: ignore[misc]
    hooks_ending: fiber.Ending | None = fiber.Hooks.ending  # type: ignore[misc]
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
