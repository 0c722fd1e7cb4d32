"""Random programs that cross the bridge both ways, under time-outs and repeated cancellations.

Each runs beside its twin in plain asyncio. A driver acts on it, and lets the loop settle.
"""

import asyncio
import contextlib
import math
import random

import pytest

from stackful import aio, tasks
from tests.support import run_on_other_loop


def generate(rng, depth):
    def node():
        kind = rng.choice(["get"] + ["timeout", "timeout", "finally", "cross"] * (depth > 0))
        count = {"get": 0, "finally": 2}.get(kind, 1)
        return kind, rng.randrange(10**6), *[generate(rng, depth - 1) for _ in range(count)]

    return [node() for _ in range(rng.randint(1, 2))]


async def settle():
    for _ in range(60):
        await asyncio.sleep(0)


class Trial:
    def __init__(self, crossing):
        self.crossing, self.queue, self.log, self.limits = crossing, asyncio.Queue(), [], {}

    @contextlib.contextmanager
    def limited(self, name, expire):
        self.limits[name] = expire
        try:
            yield
        finally:
            self.limits.pop(name, None)

    async def native(self, program):
        for kind, name, *bodies in program:
            if kind == "get":
                self.log.append((name, await self.queue.get()))
            elif kind == "cross" and self.crossing:
                await aio.call(self.plain, bodies[0])
            elif kind == "cross":
                await self.native(bodies[0])
            elif kind == "timeout":
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(None) as limit:
                        with self.limited(name, lambda limit=limit: limit.reschedule(0)):
                            await self.native(bodies[0])
                self.log.append((name, "left"))
            else:
                try:
                    await self.native(bodies[0])
                finally:
                    self.log.append((name, "clean-up"))
                    await self.native(bodies[1])

    def plain(self, program):
        for step in program:
            kind, name, *bodies = step
            if kind == "timeout":
                with tasks.move_on_at(math.inf) as scope, self.limited(name, scope.cancel):
                    self.plain(bodies[0])
                self.log.append((name, "left"))
            else:
                tasks.await_(self.native([step]))

    async def drive(self, program, rng):
        task = asyncio.create_task(self.native(program))
        for item in range(10_000):
            await settle()
            if task.done():
                return [*self.log, "cancelled" if task.cancelled() else task.result()]
            action = rng.choice(["put"] * 4 + ["expire"] * 3 + ["cancel"])
            self.log.append(action)
            if action == "cancel":
                task.cancel()
            elif action == "expire" and self.limits:
                self.limits.pop(rng.choice(sorted(self.limits)))()
            else:
                self.queue.put_nowait(item)
        raise AssertionError("it never ended")


@pytest.mark.parametrize("run", [asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
@pytest.mark.parametrize("count", [100, pytest.param(1500, marks=pytest.mark.stress)])
@pytest.mark.timeout(400)
def test_the_same_items_reach_the_same_places(run, count):
    repeated = 0
    for seed in range(count):
        program = [("cross", 0, generate(random.Random(seed), 4))]
        theirs, ours = (run(Trial(way).drive(program, random.Random(seed))) for way in (0, 1))
        assert ours == theirs, f"seed {seed}"
        repeated += ours.count("cancel") > 1
    assert repeated > count / 50


@pytest.mark.parametrize("run", [asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
@pytest.mark.parametrize("source", ["channel", "queue"])
def test_no_race_of_an_item_with_a_cancellation_loses_either(run, source):
    async def main(rng):
        channel, queue, got = tasks.Channel(math.inf), asyncio.Queue(), []
        put = channel.send_nowait if source == "channel" else queue.put_nowait
        get = channel.receive if source == "channel" else lambda: tasks.await_(queue.get())

        async def consume():
            while True:
                got.append(await aio.call(get))

        for item in range(100):
            task = asyncio.create_task(consume())
            actions = [lambda item=item: put(item), task.cancel, *[task.cancel] * rng.randrange(2)]
            for action in rng.sample(actions, len(actions)):
                for _ in range(rng.randrange(4)):
                    await asyncio.sleep(0)
                action()
            await asyncio.wait([task])
            assert task.cancelled()
        while len(got) < 100:
            got.append(await asyncio.wait_for(aio.call(get), 5))
        return got

    assert run(main(random.Random(1))) == list(range(100))
