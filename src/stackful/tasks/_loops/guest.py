"""An engine on someone else's loop."""

from __future__ import annotations

from ..._base import uninterruptible
from .._kernel import Engine, Protection


@uninterruptible
class Guest(Engine):
    """It puts control-C off only during its own turns."""

    def tick(self) -> None:
        if not self.running:
            with Protection(self):
                super().tick()

    def close(self) -> None:
        super().close()
        for engine in self.neighbours():
            engine.nudge()  # it may now be deadlocked
