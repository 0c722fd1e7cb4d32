"""The pytest fixtures of `stackful.testing`.

pytest loads this in every run. It lies outside the package, so that a run which asks for none of
them does not import the library.
"""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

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
    """Fail the test if a coroutine or task that it started is still unfinished at its end.

    Those on a `ThreadHost` that is older than the test do not count, as they are a wider fixture's.
    """
    from stackful._core import live_fibers

    before = set(live_fibers())
    hosts = {each.ident for each in threading.enumerate() if each.name == "stackful: ThreadHost"}

    def new_fibers() -> list[Any]:
        new = [fiber for fiber in live_fibers() if fiber not in before]
        return [fiber for fiber in new if getattr(fiber.thread, "ident", None) not in hosts]

    yield
    if new_fibers():
        gc.collect()
    if leaked := new_fibers():
        names = ", ".join(repr(fiber.runner.task if fiber.runner else fiber) for fiber in leaked)
        advice = "close each, or a task's Scheduler, with a `with` block"
        pytest.fail(f"leaked coroutines: {names}; {advice}", pytrace=False)
