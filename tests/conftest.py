"""Every test fails if it leaves a coroutine or a task behind."""

import ctypes
import gc
import importlib
import logging
import os
import signal
import sys
import sysconfig

import pytest

from tests.signalling import WINE

pytest.register_assert_rewrite("tests.support")

# A shell starts a background job with control-C ignored, and Python leaves it so.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Hundreds of tests start an interpreter, and each would otherwise compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if sysconfig.get_config_var("Py_GIL_DISABLED"):  # for xdist's workers, or lupa would turn it on
    os.environ["PYTHON_GIL"] = "0"
# For xdist's workers, which take no -X option. In that mode asyncio calls `stat` for each frame of
# each callback, which takes Wine minutes.
if os.environ.get("CI") and not WINE:
    os.environ["PYTHONDEVMODE"] = "1"
# In that mode asyncio also logs each callback that takes 0.1 s, which is no fault of a test's.
logging.getLogger("asyncio").addFilter(lambda record: not str(record.msg).startswith("Executing %"))
if WINE:
    mend = importlib.import_module("tests.wine.sitecustomize")
    paths = os.path.dirname(mend.__file__), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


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


@pytest.fixture(scope="session")
def tcl_without_streams():
    """On Windows, have Tcl find no standard streams, which it looks for only once.

    It would keep their handles, which pytest's capture closes, and then refuse any file that gets
    one of those numbers.
    """
    tkinter = pytest.importorskip("tkinter", exc_type=ImportError)
    if sys.platform == "win32":
        get, put = ctypes.windll.kernel32.GetStdHandle, ctypes.windll.kernel32.SetStdHandle
        handles = {stream: get(stream) for stream in (-10, -11, -12)}
        try:
            for stream in handles:
                put(stream, None)
            tkinter.Tcl().eval("chan names")
        finally:
            for stream, handle in handles.items():
                put(stream, ctypes.c_void_p(handle))
        gc.collect()


@pytest.fixture
def display(tcl_without_streams):
    """Skip a test that needs a screen where there is none, except in CI, which must have one."""
    if (sys.platform == "linux" or WINE) and not (
        os.environ.get("DISPLAY") or os.environ.get("CI")
    ):
        pytest.skip("needs a display; run under xvfb-run")
    yield
    gc.collect()  # Tk's objects must be freed on the thread that made them


@pytest.fixture
def trio_on_wine(monkeypatch):
    """Let Trio start under Wine, which lacks a query by which it looks for network filters."""
    if WINE:
        module = importlib.import_module("trio._core._io_windows")
        find = module._get_underlying_socket
        monkeypatch.setattr(module, "_get_underlying_socket", lambda sock, which=None: find(sock))
