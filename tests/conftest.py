"""Every test fails if it leaves a coroutine or a task behind."""

import gc
import os
import signal
import sys

import pytest

pytest.register_assert_rewrite("tests.support")

# A shell starts a background job with control-C ignored, and Python leaves it so.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Hundreds of tests start an interpreter, and each would otherwise compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if os.environ.get("CI"):  # for xdist's workers, which take no -X option
    os.environ["PYTHONDEVMODE"] = "1"


def pytest_collection_finish():
    """Hide pytest's own objects from the collector, which many tests run."""
    gc.collect()
    gc.freeze()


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


@pytest.fixture
def display():
    """Skip a test that needs a screen where there is none, except in CI, which must have one."""
    pytest.importorskip("tkinter", exc_type=ImportError)
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("CI")):
        pytest.skip("needs a display; run under xvfb-run")
    yield
    gc.collect()  # Tk's objects must be freed on the thread that made them
