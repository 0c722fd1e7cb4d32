"""Choose between the Python and the C twin of each function and base class that has both."""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING, Any

from .._base import NOTHING
from . import chain, face, forward, message, stack, switch, yields
from .c import speedups
from .fiber import Fiber
from .lifetime import body, collector, pool, threads

if TYPE_CHECKING or speedups is None:
    from .face import new_fiber as new_fiber
    from .forward import send_through as send_through
    from .lifetime.threads import running as running
    from .switch import transfer as transfer
    from .switch import wait as wait
    from .switch import yield_named as yield_named
    from .yields import emitter as emitter
    from .yields import item_or as item_or
    from .yields import resume_as as resume_as
    from .yields import resume_or as resume_or
    from .yields import resume_values as resume_values
    from .yields import yield_ as yield_
    from .yields import yield_or as yield_or
    from .yields import yielder as yielder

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

        if not TYPE_CHECKING:
            __next__ = switch.resume

        def send(self, /, *args: Any) -> Any:
            """Resume, making the pending yield return the argument."""
            if len(args) != 1:
                raise TypeError(f"generator.send() takes exactly one argument ({len(args)} given)")
            return self._resume(args[0])

else:
    # The C twin picks what it needs from these by name.
    _rules = {"NOTHING": NOTHING, "Fiber": Fiber, "partial": partial, "modules": sys.modules}
    _lifetime = body, collector, pool, threads
    for _module in message, stack, *_lifetime, chain, switch, forward, yields, face:
        _rules |= vars(_module)
    speedups.configure(_rules)
    Resumable, Iterating = speedups.Resumable, speedups.Iterating
    emitter, yielder, yield_named = speedups.emitter, speedups.yielder, speedups.yield_named
    transfer, wait, yield_ = speedups.transfer, speedups.wait, speedups.yield_
    resume_or, yield_or, running = speedups.resume_or, speedups.yield_or, speedups.running
    item_or, new_fiber, resume_as = speedups.item_or, speedups.new_fiber, speedups.resume_as
    resume_values, send_through = speedups.resume_values, speedups.send_through
