"""The pytest fixtures of `stackful.testing`.

pytest loads this in every run. It lies outside the package, so that a run which asks for none of
them does not import the library.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from stackful.testing import VirtualClock


@pytest.fixture
def virtual_clock() -> VirtualClock:
    """A new VirtualClock, for tasks.run(fn, clock=virtual_clock)."""
    from stackful.testing import VirtualClock

    return VirtualClock()


@pytest.fixture
def no_leaked_coroutines() -> Iterator[None]:
    """Fail the test if a coroutine or task that it started is still unfinished at its end."""
    from stackful._core import live_fibers

    before = set(live_fibers())
    yield
    if set(live_fibers()) - before:
        gc.collect()
    if leaked := [fiber for fiber in live_fibers() if fiber not in before]:
        names = ", ".join(repr(fiber.runner.task if fiber.runner else fiber) for fiber in leaked)
        advice = "close each, or a task's Scheduler, with a `with` block"
        pytest.fail(f"leaked coroutines: {names}; {advice}", pytrace=False)
