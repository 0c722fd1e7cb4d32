"""The other calls of tasks that have a peer, in a program that awaits."""

import asyncio
import functools
import subprocess
import sys

import gevent
import gevent.lock
import gevent.pool
import gevent.queue
import pytest

from benchmarks.workloads import after_an_await
from stackful import tasks


@pytest.mark.parametrize("width", [1, 100])
@pytest.mark.parametrize("kind", ["Lock", "Semaphore"])
def test_taking_a_permit(compare, kind, width):
    """With more than one task, each holds it across a switch, so that the others wait for it."""

    def use(permit, pause, count):
        for _ in range(count // width):
            with permit:
                if width > 1:
                    pause()
        return count // width

    async def async_use(permit, count):
        for _ in range(count // width):
            async with permit:
                if width > 1:
                    await asyncio.sleep(0)
        return count // width

    permits = () if kind == "Lock" else (4,)

    @after_an_await
    def ours(count):
        permit = getattr(tasks, kind)(*permits)
        return sum(tasks.gather(*[lambda: use(permit, tasks.checkpoint, count)] * width))

    async def with_asyncio(count):
        permit = getattr(asyncio, kind)(*permits)
        return sum(await asyncio.gather(*(async_use(permit, count) for _ in range(width))))

    def with_gevent(count):
        permit = gevent.lock.Semaphore(*permits)
        jobs = [gevent.spawn(use, permit, gevent.sleep, count) for _ in range(width)]
        return sum(job.get() for job in jobs)

    peers = {"asyncio": lambda count: asyncio.run(with_asyncio(count)), "gevent": with_gevent}
    work = f"a {kind} that " + ("is free" if width == 1 else f"{width} tasks want")
    compare(work, ours, peers, 10_000, {}, rounds=8)


@pytest.mark.parametrize("width", [2, 50])
def test_a_select(compare, width):
    @after_an_await
    def ours(count):
        def send():
            for n in range(count):
                channels[n % width].send(n)
                tasks.checkpoint()

        channels = [tasks.Channel(1) for _ in range(width)]
        return len(tasks.gather(lambda: [tasks.select(*channels) for _ in range(count)], send)[0])

    async def with_asyncio(count):
        async def send():
            for n in range(count):
                await queues[n % width].put(n)
                await asyncio.sleep(0)

        queues, taken = [asyncio.Queue(1) for _ in range(width)], 0
        sender = asyncio.create_task(send())
        gets = {asyncio.create_task(queue.get()): queue for queue in queues}
        while taken < count:
            for done in (await asyncio.wait(gets, return_when=asyncio.FIRST_COMPLETED))[0]:
                queue, taken = gets.pop(done), taken + 1
                gets[asyncio.create_task(queue.get())] = queue
        await sender
        return taken

    peers = {"asyncio.wait": lambda count: asyncio.run(with_asyncio(count))}
    compare(f"a select of {width} channels", ours, peers, 2000, rounds=8)


@pytest.mark.parametrize("width", [3, 1000])
def test_gather(compare, width):
    def job(pause):
        pause()
        return 1

    @after_an_await
    def ours(count):
        jobs = [functools.partial(job, tasks.checkpoint)] * width
        return sum(sum(tasks.gather(*jobs)) for _ in range(count // width))

    async def with_asyncio(count):
        total = 0
        for _ in range(count // width):
            total += sum(await asyncio.gather(*[asyncio.sleep(0, 1) for _ in range(width)]))
        return total

    def with_gevent(count):
        total = 0
        for _ in range(count // width):
            jobs = gevent.joinall([gevent.spawn(job, gevent.sleep) for _ in range(width)])
            total += sum(each.value for each in jobs)
        return total

    peers = {"asyncio": lambda count: asyncio.run(with_asyncio(count)), "gevent": with_gevent}
    compare(f"one of a gather of {width:,} that wait once", ours, peers, 3000, {}, rounds=8)


@pytest.mark.parametrize("capacity", [0, 256])
def test_an_item_of_produce(compare, capacity):
    def push(count, emit):
        for item in range(count):
            emit(item)

    @after_an_await
    def ours(count):
        with tasks.produce(functools.partial(push, count), capacity=capacity) as items:
            return sum(1 for _ in items)

    async def with_asyncio(count):
        async def fill():
            for item in range(count):
                await queue.put(item)

        queue = asyncio.Queue(capacity or 1)
        filler = asyncio.create_task(fill())
        taken = [await queue.get() for _ in range(count)]
        await filler
        return len(taken)

    def with_gevent(count):
        queue = gevent.queue.Queue(capacity) if capacity else gevent.queue.Channel()
        filler = gevent.spawn(push, count, queue.put)
        taken = [queue.get() for _ in range(count)]
        filler.join()
        return len(taken)

    peers = {"asyncio": lambda count: asyncio.run(with_asyncio(count)), "gevent": with_gevent}
    compare(f"an item of produce(capacity={capacity})", ours, peers, 10_000, {}, rounds=8)


@pytest.mark.parametrize(("ours", "theirs"), [("stackful", "gevent"), ("stackful.tasks", "trio")])
def test_an_import(compare, monkeypatch, ours, theirs):
    def importing(name):
        return lambda count: subprocess.call([sys.executable, "-c", f"import {name}"]) or count

    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    peers = {f"import {theirs}": importing(theirs)}
    compare(f"a process that does import {ours}", importing(ours), peers, 1, rounds=8)
