"""An engine on someone else's loop."""

from __future__ import annotations

from time import monotonic
from typing import Final

from ..._base import uninterruptible
from .._kernel import Engine, Protection

_QUIET: Final = 0.001  # seconds for which it trusts a look that found no handler to gate


@uninterruptible
class Guest(Engine):
    """It puts signal handlers off only during its own turns."""

    _quiet_until = 0.0

    def tick(self) -> None:
        if monotonic() < self._quiet_until:
            Engine.tick(self)
        elif not self.running:
            with Protection(self) as needed:
                self._quiet_until = 0.0 if needed else monotonic() + _QUIET
                Engine.tick(self)

    def close(self) -> None:
        super().close()
        for engine in self.neighbours():
            engine.nudge()  # it may now be deadlocked
