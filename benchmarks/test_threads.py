"""Calls on threads beside asyncio's, and the memory of a supervisor that runs for long."""

import asyncio
import gc
import math
import sys
import sysconfig
import threading
import time
from collections import defaultdict
from itertools import product

import pytest

from benchmarks.workloads import bare_greenlet, in_new_process, resident_bytes, through_generator
from stackful import tasks


# In the second row asyncio queues the calls for a few threads, where we wake a thread for each.
@pytest.mark.parametrize(
    ("work", "width", "limit"), [("to_thread", 1, 1.0), ("to_thread from 20 tasks", 20, None)]
)
def test_to_thread(compare, work, width, limit):
    def calls(count):
        return sum(tasks.to_thread(abs, -1) for _ in range(count))

    async def async_calls(count):
        return sum([await asyncio.to_thread(abs, -1) for _ in range(count)])

    async def with_asyncio(count):
        return sum(await asyncio.gather(*(async_calls(count // width) for _ in range(width))))

    def ours(count):
        return sum(tasks.gather(*[lambda: calls(count // width)] * width))

    peers = {"asyncio.to_thread": lambda count: asyncio.run(with_asyncio(count))}
    compare(work, ours, peers, 1000, limit)


def supervise(count, batch=500):
    """Return the resident bytes after each tenth of `count` tasks, and how the tasks ended."""
    ends = dict.fromkeys(["passed", "ValueError", "TimeoutError", "TaskCancelled"], 0)

    def passes():
        tasks.checkpoint()
        return "passed"

    def fails():
        raise ValueError(bytes(1000))

    def times_out():
        with tasks.fail_after(0.001):
            tasks.sleep(3600)

    def is_cancelled():
        with tasks.move_on_after(3600):
            tasks.sleep(math.inf)

    sizes = []
    with tasks.supervisor() as supervisor:
        for done in range(batch, count + 1, batch):
            jobs = [passes, fails, times_out, is_cancelled] * (batch // 4)
            started = [supervisor.start_soon(job) for job in jobs]
            tasks.checkpoint()
            for task in started[3::4]:
                task.cancel()
            for task in started:
                try:
                    ends[task.result()] += 1
                except (ValueError, TimeoutError, tasks.TaskCancelled) as error:
                    ends[type(error).__name__] += 1
            if done % (count // 10) == 0:
                gc.collect()
                sizes.append(resident_bytes())
    return sizes, list(ends.values())


@pytest.mark.timeout(900)
def test_a_million_tasks_under_one_supervisor(record):
    sizes, ends = in_new_process(supervise, 1_000_000)
    assert ends == [250_000] * 4
    late, early = sizes[-1] / 1024, sizes[0] / 1024
    record("memory after 1,000,000 supervised tasks", "after 100,000", late, early, 1.1, "KiB")


def on_threads(threads, work, count):
    """Return the seconds for which each of several threads takes to do the work."""
    start = threading.Barrier(threads + 1)
    workers = [threading.Thread(target=lambda: (start.wait(), work(count))) for _ in range(threads)]
    for worker in workers:
        worker.start()
    start.wait()
    began = time.perf_counter()
    for worker in workers:
        worker.join()
    return time.perf_counter() - began


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs no GIL")
def test_generators_on_two_threads(record):
    times = defaultdict(list)
    for _, work, threads in product(range(30), [through_generator, bare_greenlet], [1, 2]):
        times[work, threads].append(on_threads(threads, work, 50_000))
    assert not sys._is_gil_enabled(), "a test module has turned the GIL on; set PYTHON_GIL=0"
    ours, theirs = (min(times[w, 2]) / min(times[w, 1]) for w in (through_generator, bare_greenlet))
    work = "the time of two threads' own generators, over one's"
    record(work, "bare greenlets", ours * 100, theirs * 100, 1.15, "%")
