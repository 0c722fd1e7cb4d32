"""Tasks, beside asyncio, Trio and gevent. Times include starting and ending the loop."""

import asyncio
import gc
import time

import gevent
import gevent.queue
import pytest
import trio

from benchmarks.workloads import after_an_await, in_new_process, resident_bytes
from stackful import tasks


@pytest.mark.parametrize(("width", "name"), [(2, "two"), (10, "ten"), (1000, "1,000")])
def test_a_task_switch(compare, width, name):
    def spin(count, pause):
        for _ in range(count // width):
            pause()
        return count // width

    async def async_spin(count):
        for _ in range(count // width):
            await asyncio.sleep(0)
        return count // width

    async def with_asyncio(count):
        return sum(await asyncio.gather(*(async_spin(count) for _ in range(width))))

    def with_gevent(count):
        jobs = [gevent.spawn(spin, count, gevent.sleep) for _ in range(width)]
        return sum(job.get() for job in jobs)

    @after_an_await
    def ours(count):
        return sum(tasks.gather(*[lambda: spin(count, tasks.checkpoint)] * width))

    peers = {"asyncio": lambda count: asyncio.run(with_asyncio(count)), "gevent": with_gevent}
    limit = 0.8 if width <= 10 else {}
    compare(f"a switch among {name} tasks", ours, peers, max(20_000, 50 * width), limit, rounds=15)


@pytest.mark.parametrize("count", [50, 5000])
def test_starting_and_joining_tasks_that_wait_once(compare, count):
    done = []

    def job(pause):
        pause()
        done.append(None)

    async def async_job():
        await asyncio.sleep(0)
        done.append(None)

    def in_batches(start_and_join):
        def run(total):
            done.clear()
            start_and_join(total // count)
            return len(done)

        return run

    @after_an_await
    def ours(batches):
        for _ in range(batches):
            with tasks.nursery() as nursery:
                for _ in range(count):
                    nursery.start_soon(job, tasks.checkpoint)

    async def with_asyncio(batches):
        for _ in range(batches):
            async with asyncio.TaskGroup() as group:
                for _ in range(count):
                    group.create_task(async_job())

    def with_gevent(batches):
        for _ in range(batches):
            gevent.joinall([gevent.spawn(job, gevent.sleep) for _ in range(count)])

    work = f"start and join one of {count:,} tasks that wait once"
    peers = {
        "asyncio": in_batches(lambda batches: asyncio.run(with_asyncio(batches))),
        "gevent": in_batches(with_gevent),
    }
    compare(work, in_batches(ours), peers, 5000, {"gevent": 1.0}, rounds=10)


def test_a_round_trip_over_unbuffered_channels(compare):
    def echo(count, receive, send):
        for _ in range(count):
            send(receive() + 1)

    def ask(count, send, receive):
        value = 0
        for _ in range(count):
            send(value)
            value = receive()
        return value

    async def async_echo(count, receive, send):
        for _ in range(count):
            await send(await receive() + 1)

    async def async_ask(count, send, receive):
        value = 0
        for _ in range(count):
            await send(value)
            value = await receive()
        return value

    @after_an_await
    def ours(count):
        a, b = tasks.Channel(), tasks.Channel()
        jobs = lambda: ask(count, a.send, b.receive), lambda: echo(count, a.receive, b.send)
        return tasks.gather(*jobs)[0]

    async def with_asyncio(count):
        a, b = asyncio.Queue(1), asyncio.Queue(1)  # it has no unbuffered one
        jobs = async_ask(count, a.put, b.get), async_echo(count, a.get, b.put)
        return (await asyncio.gather(*jobs))[0]

    async def with_trio(count):
        (a_in, a_out), (b_in, b_out) = trio.open_memory_channel(0), trio.open_memory_channel(0)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(async_echo, count, a_out.receive, b_in.send)
            return await async_ask(count, a_in.send, b_out.receive)

    def with_gevent(count):
        a, b = gevent.queue.Channel(), gevent.queue.Channel()
        gevent.spawn(echo, count, a.get, b.put)
        return gevent.spawn(ask, count, a.put, b.get).get()

    peers = {
        "asyncio": lambda count: asyncio.run(with_asyncio(count)),
        "Trio": lambda count: trio.run(with_trio, count),
        "gevent": with_gevent,
    }
    compare("a round trip over unbuffered channels", ours, peers, 2500, 0.67, rounds=30)


def sleepers(count):
    """Return the time in ns to start and cancel each, and the bytes that each takes."""
    gc.collect()
    before, began = resident_bytes(), time.perf_counter()
    with tasks.nursery() as nursery:
        for _ in range(count):
            nursery.start_soon(tasks.sleep, 3600)
        tasks.checkpoint()
        size = resident_bytes() - before
        nursery.cancel()
    return (time.perf_counter() - began) / count * 1e9, size / count


def test_100_000_sleeping_tasks(record):
    (many, size), (few, _) = (
        min(in_new_process(sleepers, count) for _ in range(2)) for count in (100_000, 10_000)
    )
    record("start and cancel one of 100,000 sleepers", "one of 10,000", many, few, 1.5)
    record("memory of a sleeping task", "10 KB", size, 10_000, 1, unit="B")
    assert size < 10_000


def first_burst(library):
    """Return the time in ns for each of 5,000 that wait once, in a process that has had none."""
    began = time.perf_counter()
    if library == "gevent":
        gevent.joinall([gevent.spawn(gevent.sleep) for _ in range(5000)])
    else:
        with tasks.nursery() as nursery:
            for _ in range(5000):
                nursery.start_soon(tasks.checkpoint)
    return (time.perf_counter() - began) / 5000 * 1e9


def test_the_first_burst_has_no_stacks_to_reuse(record):
    times = [[in_new_process(first_burst, name) for name in ("ours", "gevent")] for _ in range(4)]
    record(
        "one of the first 5,000 tasks in a process", "gevent", *map(min, zip(*times, strict=True))
    )
