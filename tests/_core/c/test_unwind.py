"""The guard's walk of the C stack, with SQLite standing in for a library that is not re-entrant."""

import os
import shutil
import subprocess
import sys
import sysconfig
import textwrap

import pytest

from stackful import accelerated
from tests.support import JIT, SEES_STACKS, run_script

pytestmark = pytest.mark.skipif(
    not accelerated or sys.platform != "linux", reason="the guard needs the C twin, on Linux"
)

CC = (sysconfig.get_config_var("CC") or "cc").split()[0]  # for this processor
CC = CC if shutil.which(CC) else "cc"

PRELUDE = """
import functools, operator, sqlite3, sys
from stackful import *
from stackful._core import guard

guard.LIBRARIES = (guard.Library("SQLite", "sqlite3", "sqlite3"),)

def query(callback):
    database = sqlite3.connect(":memory:")
    tap = callback if callback is yield_ else lambda: (callback(), 0)[1]
    database.create_function("tap", 0, tap)
    database.execute("select tap()").fetchall()
    database.close()

def under(wrappers, fn):
    "Call `fn` through C functions with frames of many sizes."
    for kind in wrappers:
        fn = WRAPPERS[kind](fn)
    return fn

WRAPPERS = {
    "m": lambda fn: lambda: max(map(lambda _: fn(), [0])),
    "s": lambda fn: lambda: sorted([0], key=lambda _: fn()),
    "c": lambda fn: type("Callable", (), {"__call__": lambda self: fn()})(),
    "f": lambda fn: lambda: "%s" % type("Text", (), {"__str__": lambda self: str(fn())})(),
    "g": lambda fn: lambda: list(fn() for _ in [0]),
    "h": lambda fn: often(fn),
    "n": lambda fn: lambda: take_from_each([map(operator.call, [step]) for step in (int, int, fn)]),
}
SHAPES = ["", *WRAPPERS, "ms", "gcf", "hn", "nn", "scmgf" * 4]

def call_each(steps):
    for step in steps:
        step()

def take_from_each(iterators):
    for iterator in iterators:
        next(iterator, None)

call_each([int] * 20_000), take_from_each([iter(())] * 20_000)  # so that the JIT compiles them

def often(fn):
    return lambda: call_each([int, int, functools.partial(fn)])

def is_refused(body):
    older, newer = Generator(body), Generator(body)
    next(older), next(newer)
    try:
        return bool(list(older))
    except CoroutineError as error:
        return "SQLite" in str(error)
    finally:
        list(newer), list(older)
"""

PERF = """
import resource
limit = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (3, limit[1]))  # so that no map file is left behind
sys.activate_stack_trampoline("perf")
"""


@pytest.fixture(params=["plain", "perf", "jit"])
def walk(request, monkeypatch):
    """Run a program with no code made at run time, under perf's trampolines, or under the JIT."""
    if request.param == "perf" and sys.version_info < (3, 12):
        pytest.skip("needs perf's trampolines, from Python 3.12")
    if request.param == "jit" and not JIT:
        pytest.skip("needs a Python that has the JIT")
    if request.param == "jit" and not SEES_STACKS:
        pytest.skip("under the JIT the C twin loads only on a layout that it knows")
    monkeypatch.setitem(os.environ, "PYTHON_JIT", str(int(request.param == "jit")))
    prelude = PRELUDE + PERF * (request.param == "perf")
    return lambda source: run_script(prelude + textwrap.dedent(source))


def test_a_library_is_found_under_any_calls(walk):
    assert walk("""
        print({
            is_refused(under(outer, often(lambda: query(under(inner, often(yield_))))))
            for outer in SHAPES for inner in SHAPES
        }, is_refused(often(lambda: query(yield_))))
    """) == ["{True} True"]


def test_the_addresses_that_a_library_left_on_the_stack_refuse_nobody(walk):
    assert walk("""
        def body(before, after):
            return lambda: (under(before, lambda: query(int))(), under(after, often(yield_))())
        print({is_refused(body(before, after)) for before in SHAPES for after in SHAPES})
    """) == ["{False}"]


def test_a_thread_that_holds_the_loaders_lock_in_a_callback_holds_up_no_yield_for_good():
    assert run_script(
        PRELUDE
        + textwrap.dedent("""
        import ctypes, threading, time

        @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)
        def visit(*_):
            inside.set(), time.sleep(0.2)
            return 1

        inside = threading.Event()
        threading.Thread(target=ctypes.CDLL(None).dl_iterate_phdr, args=(visit, None)).start()
        inside.wait()
        print(list(Generator(yield_, 1)))
    """),
        timeout=30,
    ) == ["[1]"]


@pytest.mark.skipif(not shutil.which(CC), reason="needs a C compiler")
def test_a_library_is_found_under_a_frame_that_realigns_the_stack(tmp_path):
    sources = {
        "aligned": """void aligned(void (*back)(void), int size) {
            volatile char wide[64] __attribute__((aligned(64))), varying[size];
            wide[0] = varying[0] = 0, back(), wide[1] = varying[1]; }""",
        "listed": """void aligned(void (*)(void), int);
            int listed(void (*back)(void)) { aligned(back, 100); return 0; }""",
    }
    for name, source in sources.items():
        command = [CC, "-O2", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / f"lib{name}.so"]
        subprocess.run(command, input=source, text=True, check=True)
    program = f"""
        import ctypes
        guard.LIBRARIES = (guard.Library("SQLite", "ctypes", "liblisted"),)
        ctypes.CDLL("{tmp_path}/libaligned.so", ctypes.RTLD_GLOBAL)
        listed = ctypes.CDLL("{tmp_path}/liblisted.so").listed
        print(is_refused(lambda: listed(ctypes.CFUNCTYPE(None)(lambda: yield_()))))
    """
    assert run_script(PRELUDE + textwrap.dedent(program)) == ["True"]
