"""Threads that run at the same time, with the GIL or without."""

import sys

import pytest

from stackful import accelerated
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
