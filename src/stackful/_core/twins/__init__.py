"""Choose between the Python and the C twin, for each name that both have."""

from typing import TYPE_CHECKING

from ..._base import unbound
from .. import forward, switch, transfers, yields
from ..c import speedups
from ..lifetime import threads
from . import bases
from .table import Table

__all__ = [
    "Iterating", "Resumable", "emitter", "resume_forwarding", "running", "transfer", "wait",
    "yield_", "yield_named", "yielder",
]  # fmt: skip

if TYPE_CHECKING or speedups is None:
    Resumable = bases.Resumable
    Iterating = bases.Iterating
    running = threads.running
    yield_ = unbound(yields.yield_)
    yield_named = switch.yield_named
    emitter = yields.emitter
    yielder = yields.yielder
    transfer = unbound(transfers.transfer)
    resume_forwarding = forward.resume_forwarding
    wait = switch.wait
    yield_.__module__ = transfer.__module__ = __name__  # where pickle will look for them
else:
    speedups.configure(Table)
    Resumable = speedups.Resumable
    Iterating = speedups.Iterating
    running = speedups.running
    yield_ = speedups.yield_
    yield_named = speedups.yield_named
    emitter = speedups.emitter
    yielder = speedups.yielder
    transfer = speedups.transfer
    resume_forwarding = speedups.resume_forwarding
    wait = speedups.wait
