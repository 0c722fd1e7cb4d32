"""Helpers that several test files share."""

import asyncio
import functools
import importlib
import math
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import textwrap
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from stackful import tasks, yield_
from stackful._core.c import speedups
from stackful.testing import VirtualClock
from tests.signalling import WINDOWS

ROOT = Path(__file__).parent.parent
JIT = hasattr(sys, "_jit") and sys._jit.is_available()  # PYTHON_JIT=1 turns it on
HAS_GIL = not sysconfig.get_config_var("Py_GIL_DISABLED")
SEES_STACKS = bool(speedups and speedups.sees_stacks)  # the C twin, on a layout that it knows
# What asyncio logs in dev mode when a callback takes 0.1 s, as any may on a busy machine.
SLOW_CALLBACK = re.compile(r"^Executing <.* took [\d.]+ seconds$\n?", re.MULTILINE)


def unix_only(what):
    """Mark a test of something that Windows lacks."""
    return pytest.mark.skipif(WINDOWS, reason=f"Windows has no {what}")


def other_loop():
    """Make a loop of another kind than the default: uvloop's or, on Windows, a selector loop."""
    return asyncio.SelectorEventLoop() if WINDOWS else importlib.import_module("uvloop").Loop()


def run_on_other_loop(coroutine):
    """Do as `asyncio.run` does, on `other_loop`."""
    with asyncio.Runner(loop_factory=other_loop) as runner:
        return runner.run(coroutine)


def run_python(*args, timeout=100):
    """Run this interpreter, with its -X options, and return the finished process."""
    options = ["-X", "dev"] if sys.flags.dev_mode else []
    command = [sys.executable, *options, "-W", "error", *map(str, args)]
    process = subprocess.run(command, capture_output=True, text=True, timeout=timeout, cwd=ROOT)
    process.stderr = SLOW_CALLBACK.sub("", process.stderr)
    return process


def run_script(source, timeout=100):
    """Run a program that must succeed with nothing on stderr, and return its lines."""
    process = run_python("-c", textwrap.dedent(source), timeout=timeout)
    assert (process.returncode, process.stderr) == (0, ""), process.stderr
    return process.stdout.splitlines()


def need(name):
    """Import a heavy library, or skip the test."""
    return pytest.importorskip(name, reason=f"needs {name}, from the neighbours extra")


@contextmanager
def local_server(name, arguments, folder):
    """Run a server program with `arguments(port)`, on a free port of loopback. Give the port."""
    program = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if program is None:
        pytest.skip(f"needs {name}")
    with socket.socket() as reserved:  # holds the port, and shares it only with the server
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        command = [program, *arguments(port)]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as server:
            try:
                while True:
                    with socket.socket() as probe:
                        if probe.connect_ex(("127.0.0.1", port)) == 0:
                            break
                    assert server.poll() is None
                    time.sleep(0.01)
                yield port
            finally:
                server.kill()


def public_names(name):
    """The names that a module exports, sorted. Each must exist."""
    module = importlib.import_module(name)
    assert all(hasattr(module, public) for public in module.__all__)
    return sorted(module.__all__)


def on_thread(fn, *args):
    """Call fn on a new thread, wait for that to end, and return or raise as fn did."""
    outcome = []

    def work():
        try:
            outcome.append((fn(*args), None))
        except BaseException as error:
            outcome.append((None, error))

    worker = threading.Thread(target=work, name="other")
    worker.start()
    worker.join()
    value, error = outcome.pop()
    if error is not None:
        raise error
    return value


def counting(log, name="closed"):
    """A body that yields 0, 1, 2 ... and logs its clean-up."""
    try:
        n = 0
        while True:
            yield_(n)
            n += 1
    finally:
        log.append(name)


def started(handle):
    """Advance a generator or coroutine to its first yield."""
    handle.resume() if hasattr(handle, "resume") else next(handle)
    return handle


def items_before(kind, match, items):
    """Return what an iterator gives before it raises the expected error."""
    taken = []
    with pytest.raises(kind, match=match):
        for item in items:
            taken.append(item)
    return taken


def assert_asyncio_is_left_alone():
    """Check that the thread has no running loop, and no loop's hooks for async generators."""
    assert (asyncio._get_running_loop(), *sys.get_asyncgen_hooks()) == (None, None, None)


def in_task(test):
    """Run a test as the main task, in virtual time."""

    @functools.wraps(test)
    def wrapper(*args, **kwargs):
        tasks.run(functools.partial(test, *args, **kwargs), clock=VirtualClock())

    return wrapper


def sleeper(log, name="unwound", seconds=math.inf):
    """A task that sleeps, and logs its clean-up."""
    try:
        tasks.sleep(seconds)
    finally:
        log.append(name)


def after_sleep(seconds, outcome=None):
    """Sleep, and then return `outcome` or, if it is an exception, raise it."""
    tasks.sleep(seconds)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def failing_clean_up(error):
    """A task that waits until it is cancelled, and then fails."""
    try:
        tasks.sleep(math.inf)
    finally:
        raise error


def kinds(group):
    """The types in an exception group, as nested lists."""
    return [kinds(e) if isinstance(e, BaseExceptionGroup) else type(e) for e in group.exceptions]


_kept = []


def kept(root):
    """Keep a `Tk` until exit. Tcl aborts if a later collection frees it on another thread."""
    _kept.append(root)
    return root
