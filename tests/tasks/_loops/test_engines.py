"""No stack is switched under a loop's frames that point into it."""

import sys

import pytest

from tests.support import run_script, unix_only

# The loop runs under a `pull`, so its C frames lie where the tasks' do. Two timers fall due
# together, and the task that the first one runs cancels the second.
PROGRAM = """
import asyncio, time, uvloop
from stackful import aio, pull, tasks
def two_timers(first):
    loop = asyncio.get_running_loop()
    loop.call_soon(time.sleep, 0.02)
    if first:
        loop.call_later(0.003, first)
    return loop.call_later(0.008, int)
{}
def repeat(emit):
    for _ in range(10):
        run()
print(list(pull(repeat)))
"""

A_SLEEP = """
def main():
    second = two_timers(None)
    tasks.sleep(0.003)
    second.cancel()
def run():
    tasks.run(main, loop_factory=uvloop.new_event_loop)
"""

A_CLOSE = """
async def main():
    def waits():
        try: tasks.sleep(60)
        finally: second.cancel(), ended.set()
    ended, scheduler = asyncio.Event(), tasks.Scheduler(asyncio.get_running_loop())
    scheduler.start_soon(waits)
    await asyncio.sleep(0)
    second = two_timers(scheduler.close)
    await ended.wait()
def run():
    uvloop.run(main())
"""

AN_EAGER_CALL = """
async def main():
    async def job():
        await aio.call(second.cancel)
        ended.set()
    ended, loop, kept = asyncio.Event(), asyncio.get_running_loop(), []
    second = two_timers(lambda: kept.append(asyncio.Task(job(), loop=loop, eager_start=True)))
    await ended.wait()
def run():
    uvloop.run(main())
"""

needs_eager_tasks = pytest.mark.skipif(sys.version_info < (3, 12), reason="needs eager tasks")


@unix_only("uvloop")
@pytest.mark.parametrize(
    "case",
    [A_SLEEP, A_CLOSE, pytest.param(AN_EAGER_CALL, marks=needs_eager_tasks)],
    ids=["a sleep", "a close", "an eager call"],
)
def test_a_task_that_a_timer_of_uvloops_runs_may_cancel_the_next(case):
    assert run_script(PROGRAM.format(case), timeout=30) == ["[]"]
