"""The core: coroutines and the switch between them. Code outside imports only what is here."""

from .c import accelerated
from .chain import SENT_AHEAD, NoYield, why_cannot_suspend, without_reason
from .coroutine import Coroutine, current, no_yield, transfer
from .deep.decorator import deep, is_deep
from .delegation import GeneratorHandle, yield_from
from .fiber import Fiber, State
from .frames import frames_of
from .handle import Face, Handle, Scheduled, new_fiber
from .lifetime.collector import current_collection
from .lifetime.threads import live_fibers, root_fibers
from .message import Envelope
from .stack import trace_switches
from .threaded.bell import schedulers
from .twins import emitter, running, wait, yield_, yield_named, yielder
from .twins.faces import speed_up, speed_up_unpack
from .yields import resume_values, yield_values

__all__ = [
    "SENT_AHEAD", "Coroutine", "Envelope", "Face", "Fiber", "GeneratorHandle", "Handle", "NoYield",
    "Scheduled", "State", "accelerated", "current", "current_collection", "deep", "emitter",
    "frames_of", "is_deep", "live_fibers", "new_fiber", "no_yield", "resume_values", "root_fibers",
    "running", "schedulers", "speed_up", "speed_up_unpack", "trace_switches", "transfer", "wait",
    "why_cannot_suspend", "without_reason", "yield_", "yield_from", "yield_named", "yield_values",
    "yielder",
]  # fmt: skip
