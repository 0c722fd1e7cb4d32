"""Every test fails if it leaves a coroutine or a thread of ours behind."""

import gc
import sys

import pytest

from stackful._core import homes, relays

pytest.register_assert_rewrite("tests.support")


def _live():
    return {fiber for home in list(homes) for fiber in home.live} | set(relays)


@pytest.fixture(autouse=True)
def _no_leaks():
    before = _live()
    yield
    if _live() - before:
        gc.collect()
    assert not _live() - before


@pytest.fixture(params=[False, True], ids=["greenlet", "thread"])
def thread(request):
    """Run the test with and without thread=True."""
    return request.param


@pytest.fixture
def unraisable(monkeypatch):
    """What sys.unraisablehook is given."""
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", seen.append)
    yield seen
    seen.clear()


@pytest.fixture
def no_gc():
    """Turn the cycle collector off, so that only reference counts free things."""
    gc.collect()
    gc.disable()
    yield
    gc.enable()
