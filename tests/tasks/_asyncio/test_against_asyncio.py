"""Random programs, run once with `async` and `await`, and once as plain functions.

Nothing depends on the machine's speed: a time-out is due only when the program says so.
"""

import asyncio
import contextlib
import contextvars
import math
import random

import pytest

from stackful import aio, tasks
from tests.support import other_loop

var = contextvars.ContextVar("var", default=None)


class Boom(Exception):
    pass


def generate(rng, depth):
    def node():
        leaves = ["turn", "future", "expire", "expire", "fail", "set"]
        branches = ["timeout", "timeout", "ours", "ours", "gather", "with", "for", "catch", "await"]
        kind = rng.choice(leaves + branches * 2 * (depth > 0))
        count = (kind in branches) + (kind == "gather")
        bodies = [generate(rng, depth - 1) for _ in range(count)]
        return kind, rng.randrange(10**6), *bodies

    return [node() for _ in range(rng.randint(1, 3))]


def name_of(error):
    cancelled = isinstance(error, (asyncio.CancelledError, tasks.Cancelled))
    return (
        "cancelled" if cancelled else repr(error) if type(error) is Boom else type(error).__name__
    )


@contextlib.contextmanager
def logged(log, name):
    try:
        yield
    except BaseException as error:
        log.append((name, name_of(error), var.get()))
        raise
    log.append((name, "done", var.get()))


@contextlib.asynccontextmanager
async def manager(log, name):
    token = var.set(name)
    try:
        yield
    except Boom:
        if name % 3:
            raise
    finally:
        await asyncio.sleep(0)
        var.reset(token)
        log.append((name, "left"))


async def stream(log, name):
    try:
        for _ in range(2):
            await asyncio.sleep(0)
            yield
    finally:
        await asyncio.sleep(0)
        log.append((name, "closed"))


async def expire(limit):
    """Wait for ever, once one of the enclosing time-outs has been made due."""
    loop = asyncio.get_running_loop()
    if isinstance(limit, tasks.CancelScope):
        loop.call_soon(limit.cancel)
    else:
        limit.reschedule(loop.time() - 1)
    await loop.create_future()


async def both(log, name, bodies):
    logs = [[], []]
    try:
        children = (native(body, [], own) for body, own in zip(bodies, logs, strict=True))
        log.append(list(map(name_of, await asyncio.gather(*children, return_exceptions=True))))
    finally:
        log.append(logs)


async def native(program, limits, log):
    for kind, name, *bodies in program:
        with logged(log, name):
            if kind in ("timeout", "ours"):
                async with asyncio.timeout(None) as limit:
                    await native(bodies[0], [*limits, limit], log)
            elif kind == "with":
                async with manager(log, name):
                    await native(bodies[0], limits, log)
            elif kind == "for":
                async with contextlib.aclosing(stream(log, name)) as items:
                    async for _ in items:
                        await native(bodies[0], limits, log)
                        if name % 2:
                            break
            elif kind == "catch":
                with contextlib.suppress(Exception):
                    await native(bodies[0], limits, log)
            else:
                await leaf(kind, name, bodies, limits, log)


async def leaf(kind, name, bodies, limits, log):
    if kind == "await":
        await native(bodies[0], limits, log)
    elif kind == "gather":
        await both(log, name, bodies)
    elif kind == "expire" and limits:
        await expire(limits[name % len(limits)])
    elif kind == "future":
        await asyncio.ensure_future(asyncio.sleep(0))
    elif kind == "fail":
        raise Boom(name)
    elif kind == "set":
        var.set(name)
    else:
        await asyncio.sleep(0)


def plain(program, limits, log):
    for kind, name, *bodies in program:
        with logged(log, name):
            if kind in ("timeout", "ours"):
                ours = kind == "ours"
                block = tasks.fail_at(math.inf) if ours else tasks.async_with(asyncio.timeout(None))
                with block as limit:
                    plain(bodies[0], [*limits, limit], log)
            elif kind == "with":
                with tasks.async_with(manager(log, name)):
                    plain(bodies[0], limits, log)
            elif kind == "for":
                for _ in tasks.async_for(stream(log, name)):
                    plain(bodies[0], limits, log)
                    if name % 2:
                        break
            elif kind == "catch":
                with contextlib.suppress(Exception):
                    plain(bodies[0], limits, log)
            elif kind == "expire" and limits and name % 5 < 2:  # in a wait that is not asyncio's
                with contextlib.closing(expire(limits[name % len(limits)])) as trigger:
                    trigger.send(None)
                tasks.gather(tasks.Event().wait) if name % 5 else tasks.sleep(math.inf)
            else:
                tasks.await_(leaf(kind, name, bodies, limits, log))


RUNS = {
    "run": tasks.run,
    "other loop": lambda *call: tasks.run(*call, loop_factory=other_loop),
    "aio.call": lambda *call: asyncio.run(aio.call(*call)),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("count", [25, pytest.param(400, marks=pytest.mark.stress)])
def test_the_same_events_with_the_same_errors_and_context(run, count):
    outcomes = set()
    for seed in range(count):
        program = [("catch", 0, [step]) for step in generate(random.Random(seed), 3)]
        theirs, ours = [], []
        asyncio.run(native(program, [], theirs))
        RUNS[run](plain, program, [], ours)
        assert ours == theirs, f"seed {seed}"
        outcomes.update(event[1][:4] for event in ours if type(event) is tuple)
    assert outcomes == {"done", "canc", "Time", "Boom", "left", "clos"}
