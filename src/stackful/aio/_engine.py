"""The engine of `stackful.aio`: one for each asyncio loop that has jobs."""

from collections.abc import Callable
from time import monotonic
from typing import Final
from weakref import WeakSet

from .._base import CoroutineError, uninterruptible
from ..tasks._asyncio.private import Loop, is_asyncios_own, running_loop
from ..tasks._loops.engines import Guest
from ..tasks._system.interrupts import unwrap_if_unused

_PATIENCE: Final = 0.001  # seconds for which jobs that never wait may keep the loop from its turn

# The tasks of asyncio's that have waited for a job. A task's first step may be an eager one, in any
# callback of the loop. Each later step is in one of `call_soon`, where a switch is always safe.
_past_first_step: WeakSet[object] = WeakSet()


@uninterruptible
class JobsEngine(Guest):
    """Runs all the jobs of one loop, so that they share its limits and order."""

    loop: Loop

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self._may_switch_anywhere = is_asyncios_own(loop)
        self._loops_turn_by: float | None = None  # set from our use of the loop until its next turn
        for other in list(_engines.values()):  # a loop may close before `_on_loops_turn` runs
            if other.loop.is_closed() and not other.tasks:
                _engines.pop(other.loop, None)

    def run_for(self, caller: object, make_ready: Callable[[], object]) -> None:
        """Call `make_ready`. If that is safe, and the loop can wait, run its task at once."""
        if self._loops_turn_by is None:
            self._expect_loops_turn()
        elif monotonic() > self._loops_turn_by:
            make_ready()
            return
        if self._may_switch_anywhere or caller in _past_first_step:
            self.run_now(make_ready)
        else:
            make_ready()
            if caller is not None:
                _past_first_step.add(caller)

    def job_ended(self) -> None:
        """Close, unless there is a job by the loop's next turn."""
        self.keeps_wrappers = False
        if self._loops_turn_by is None:
            self._expect_loops_turn()

    def _expect_loops_turn(self) -> None:
        self._loops_turn_by = monotonic() + _PATIENCE
        self.loop.call_soon(self._on_loops_turn)

    def _on_loops_turn(self) -> None:
        self._loops_turn_by = None
        if self.keeps_wrappers:
            self.keeps_wrappers = False
            unwrap_if_unused()
        if not (self.tasks or self.closed):
            self.close()
            del _engines[self.loop]


_engines: dict[Loop, JobsEngine] = {}


def asyncios_loop() -> Loop:
    """Return the running loop, or refuse to go on without one."""
    if (loop := running_loop()) is None:
        raise CoroutineError(
            "stackful.aio needs a running asyncio loop; under Trio, use "
            "`await trio.to_thread.run_sync(tasks.run, fn)`, or pass `next` of a generator that "
            "has thread=True to trio.to_thread.run_sync"
        )
    return loop


def running_engine() -> JobsEngine:
    """Return the engine of the running loop. Give it a job before the loop's next turn."""
    loop = asyncios_loop()
    return _engines.get(loop) or _engines.setdefault(loop, JobsEngine(loop))
