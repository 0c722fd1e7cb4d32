"""The pytest fixtures of `stackful.testing`. They do nothing until a test asks for one."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

from ._core import live_fibers

if TYPE_CHECKING:
    from .testing import VirtualClock


@pytest.fixture
def virtual_clock() -> VirtualClock:
    """A new VirtualClock, for tasks.run(fn, clock=virtual_clock)."""
    from .testing import VirtualClock  # here, so that other test runs do not import asyncio

    return VirtualClock()


@pytest.fixture
def no_leaked_coroutines() -> Iterator[None]:
    """Fail the test if a coroutine or task that it started is still unfinished at its end."""
    before = set(live_fibers())
    yield
    if set(live_fibers()) - before:
        gc.collect()
    if leaked := [fiber for fiber in live_fibers() if fiber not in before]:
        names = ", ".join(repr(fiber.runner.task if fiber.runner else fiber) for fiber in leaked)
        advice = "close each, or a task's Scheduler, with a `with` block"
        pytest.fail(f"leaked coroutines: {names}; {advice}", pytrace=False)
