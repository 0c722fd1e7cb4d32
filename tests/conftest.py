"""Every test fails if it leaves a coroutine or a task behind."""

import gc
import sys

import pytest

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True)
def _no_leaks(no_leaked_coroutines):
    pass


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
