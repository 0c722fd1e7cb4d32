import asyncio
import os
import subprocess
import sys
import time

import pytest

from stackful import tasks
from tests.support import run_python


def test_the_clock_stands_still_while_a_task_runs_and_then_jumps(virtual_clock):
    def main():
        time.sleep(0.01)
        before = tasks.current_time()
        tasks.sleep(10**9)
        return before

    assert (tasks.run(main, clock=virtual_clock), virtual_clock.now()) == (0, 10**9)


@pytest.mark.parametrize(
    "work", [lambda: tasks.to_thread(time.sleep, 0.05), lambda: tasks.await_(asyncio.sleep(0.05))]
)
def test_time_is_real_while_real_work_is_pending(virtual_clock, work):
    def main():
        with tasks.fail_after(3600):
            work()
            tasks.checkpoint()
        took = tasks.current_time()
        tasks.sleep(10**6)
        return took

    assert 0.04 < tasks.run(main, clock=virtual_clock) < 3600


def test_the_leak_fixture_fails_only_a_test_that_asks_for_it_and_leaks(tmp_path):
    (tmp_path / "test_user.py").write_text("""
import sys
from stackful import Generator, yield_
kept = []
def leaky_body():
    yield_()
def test_inert():
    kept.append(Generator(leaky_body))
    next(kept[-1])
    assert "stackful.tasks" not in sys.modules
def test_tidy(no_leaked_coroutines):
    next(Generator(leaky_body))
def test_leaky(no_leaked_coroutines):
    test_inert()
    from stackful import tasks
    kept.append(tasks.Scheduler())
    kept[-1].start_soon(tasks.sleep, 9, name="nap"), kept[-1].step(0)
""")
    output = run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", tmp_path).stdout
    assert "3 passed, 1 error" in output
    assert "leaked coroutines: <Generator leaky_body>, <Task nap pending>; close" in output


def test_a_time_out_on_real_work_still_fires_after_a_jump(virtual_clock):
    def main():
        with tasks.move_on_after(3600):
            tasks.to_thread(time.sleep, 0.01)
        tasks.sleep(7200)
        with tasks.move_on_after(0.01) as scope:
            tasks.await_(asyncio.sleep(30))
        return scope.cancelled_caught

    assert tasks.run(main, clock=virtual_clock)


def test_a_run_of_pytest_that_asks_for_no_fixture_does_not_import_the_library(tmp_path):
    (tmp_path / "test_it.py").write_text(
        "import sys\n"
        "def test_first(): assert not {'stackful', 'greenlet'} & set(sys.modules)\n"
        "def test_second(virtual_clock): assert virtual_clock.now() == 0\n"
    )
    command = [sys.executable, "-m", "pytest", "-q", "-p", "stackful", "test_it.py"]
    environment = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "2 passed" in run.stdout, run.stdout + run.stderr
