"""Threads that run at the same time, with the GIL or without."""

import contextlib
import sys
import threading

import pytest

from stackful import CoroutineError, Generator, accelerated, yield_, yield_from
from tests.support import HAS_GIL, run_python

PARTS = [
    "one_start",
    "shared_generator",
    "variables",
    "many_emitters",
    "time_outs",
    "closes",
    "drops",
    "threads_of_tasks",
    "looking",
]


@pytest.mark.parametrize("seconds", [0.3, pytest.param(5, marks=pytest.mark.stress)])
@pytest.mark.parametrize("part", PARTS)
def test_what_threads_share_stays_right_and_the_gil_stays_off(monkeypatch, part, seconds):
    monkeypatch.delenv("PYTHON_GIL", raising=False)
    if sys.version_info[:2] == (3, 15):
        # Its JIT crashes if one thread compiles a loop that another is tracing, even in a program
        # that uses only the standard library.
        monkeypatch.setenv("PYTHON_JIT", "0")
    process = run_python("tests/_core/stress_threads.py", part, seconds)
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout.splitlines() == [f"{'no ' * (not HAS_GIL)}GIL {accelerated}", "[]"]


def test_one_of_the_threads_that_race_to_start_a_generator_by_yield_from_gets_all_its_items():
    def body():
        for i in range(5):
            yield_(i)

    def work():
        for generator in generators:
            start.wait(30)
            with contextlib.suppress(CoroutineError, ValueError):  # another thread's, or busy
                taken.append(list(Generator(yield_from, generator)))

    generators, taken, start = [Generator(body) for _ in range(1500)], [], threading.Barrier(3)
    threads = [threading.Thread(target=work, daemon=True) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
    assert list(filter(None, taken)) == [[0, 1, 2, 3, 4]] * len(generators)
