"""Tasks, beside asyncio, Trio, gevent and greenback. Times include starting and ending the loop."""

import asyncio
import gc
import time

import gevent
import gevent.queue
import greenback
import trio

from benchmarks.workloads import in_new_process, resident_bytes
from stackful import aio, tasks


def test_a_task_switch(compare):
    def spin(count, pause):
        for _ in range(count // 2):
            pause()
        return count // 2

    async def async_spin(count, sleep, *args):
        for _ in range(count // 2):
            await sleep(*args)
        return count // 2

    async def with_asyncio(count):
        return sum(await asyncio.gather(*(async_spin(count, asyncio.sleep, 0) for _ in "ab")))

    async def with_trio(count):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(async_spin, count, trio.lowlevel.checkpoint)
            return 2 * await async_spin(count, trio.lowlevel.checkpoint)

    def with_gevent(count):
        return sum(job.get() for job in [gevent.spawn(spin, count, gevent.sleep) for _ in "ab"])

    peers = {
        "asyncio": lambda count: asyncio.run(with_asyncio(count)),
        "Trio": lambda count: trio.run(with_trio, count),
        "gevent": with_gevent,
    }

    def ours(count):
        return sum(tasks.gather(*[lambda: spin(count, tasks.checkpoint)] * 2))

    compare("a task switch", ours, peers, 10_000, 0.9, rounds=30)


def test_spawn_and_join(compare):
    done = []

    def job():
        done.append(None)

    async def async_job():
        done.append(None)

    def counted(fn):
        def run(count):
            done.clear()
            fn(count)
            return len(done)

        return run

    def ours(count):
        with tasks.nursery() as nursery:
            for _ in range(count):
                nursery.start_soon(job)

    async def with_asyncio(count):
        async with asyncio.TaskGroup() as group:
            for _ in range(count):
                group.create_task(async_job())

    async def with_trio(count):
        async with trio.open_nursery() as nursery:
            for _ in range(count):
                nursery.start_soon(async_job)

    peers = {
        "asyncio": counted(lambda count: asyncio.run(with_asyncio(count))),
        "Trio": counted(lambda count: trio.run(with_trio, count)),
        "gevent": counted(lambda count: gevent.joinall([gevent.spawn(job) for _ in range(count)])),
    }
    compare("spawn and join", counted(ours), peers, 10_000, 0.67, rounds=20)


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


def test_awaiting_from_a_plain_function(compare):
    def spin(await_, count):
        for _ in range(count):
            await_(asyncio.sleep(0))
        return count

    def with_greenback(count):
        return asyncio.run(greenback.with_portal_run_sync(spin, greenback.await_, count))

    def ours(count):
        return tasks.run(spin, tasks.await_, count)

    compare("await_(asyncio.sleep(0))", ours, {"greenback": with_greenback}, 2000, 1.2)


def test_calling_a_plain_function_from_asyncio(compare):
    def short():
        return 1

    async def calls(call, count):
        return sum([await call(short) for _ in range(count)])

    peers = {"greenback": lambda count: asyncio.run(calls(greenback.with_portal_run_sync, count))}
    compare(
        "aio.call of a short function", lambda n: asyncio.run(calls(aio.call, n)), peers, 1000, 4
    )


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
