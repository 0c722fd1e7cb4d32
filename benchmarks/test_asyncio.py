"""Crossings between plain functions and asyncio, beside greenback."""

import asyncio

import greenback
import pytest

from stackful import aio, pull, tasks


def test_awaiting_a_turn_of_the_loop(compare):
    def spin(await_, count):
        for _ in range(count):
            await_(asyncio.sleep(0))
        return count

    def with_greenback(count):
        return asyncio.run(greenback.with_portal_run_sync(spin, greenback.await_, count))

    def ours(count):
        return tasks.run(spin, tasks.await_, count)

    compare("await_(asyncio.sleep(0))", ours, {"greenback": with_greenback}, 2000, 1.0)


def test_awaiting_the_items_of_a_queue(compare):
    async def fill(queue, count):
        for item in range(count):
            await queue.put(item)

    def take(await_, count):
        queue = asyncio.Queue(1)
        filler = asyncio.ensure_future(fill(queue, count))
        taken = [await_(queue.get()) for _ in range(count)]
        await_(filler)
        return len(taken)

    def with_greenback(count):
        return asyncio.run(greenback.with_portal_run_sync(take, greenback.await_, count))

    def ours(count):
        return tasks.run(take, tasks.await_, count)

    compare("await_(queue.get()), which waits", ours, {"greenback": with_greenback}, 2000)


@pytest.mark.parametrize("kind", ["a short function", "a function that awaits once"])
def test_calling_a_plain_function_from_asyncio(compare, kind):
    def short(await_):
        return 1

    def awaits_once(await_):
        return await_(asyncio.sleep(0, 1))

    async def calls(call, await_, count):
        fn = short if kind == "a short function" else awaits_once
        return sum([await call(fn, await_) for _ in range(count)])

    def with_greenback(count):
        return asyncio.run(calls(greenback.with_portal_run_sync, greenback.await_, count))

    def ours(count):
        return asyncio.run(calls(aio.call, tasks.await_, count))

    limit = 2.0 if kind == "a short function" else None
    compare(f"aio.call of {kind}", ours, {"greenback": with_greenback}, 1000, limit)


@pytest.mark.parametrize(("length", "limit"), [(5000, 0.5), (10, None)])
def test_an_item_from_a_callback_to_async_for(compare, length, limit):
    def push(emit):
        for item in range(length):
            emit(item)

    async def ours(count):
        taken = 0
        for _ in range(count // length):
            async for _ in aio.iterate(pull(push)):
                taken += 1
        return taken

    def put_all(queue):
        push(lambda item: greenback.await_(queue.put(item)))
        greenback.await_(queue.put(None))

    async def with_greenback(count):
        taken = 0
        for _ in range(count // length):
            queue = asyncio.Queue(1)
            producer = asyncio.create_task(greenback.with_portal_run_sync(put_all, queue))
            while await queue.get() is not None:
                taken += 1
            await producer
        return taken

    peers = {"greenback and Queue(1)": lambda count: asyncio.run(with_greenback(count))}
    work = f"one of {length:,} items of aio.iterate(pull(...))"
    compare(work, lambda count: asyncio.run(ours(count)), peers, 5000, limit, rounds=10)
