"""Random programs, run once with `async` and `await`, and once as plain functions.

Nothing depends on the machine's speed: a time-out is due only when the program says so.
"""

import asyncio
import contextlib
import contextvars
import functools
import math
import random

import pytest

from stackful import aio, tasks
from tests.support import after_sleep, assert_asyncio_is_left_alone, other_loop, run_on_other_loop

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


async def on_the_loop(fn, *args):
    """Make a call that needs a running loop, which plain code has only inside `await_`."""
    return fn(*args)


def plain(program, limits, log):
    for kind, name, *bodies in program:
        with logged(log, name):
            if kind in ("timeout", "ours"):
                block = tasks.fail_at(math.inf)
                if kind == "timeout":
                    block = tasks.async_with(tasks.await_(on_the_loop(asyncio.timeout, None)))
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
                    tasks.await_(on_the_loop(trigger.send, None))
                tasks.gather(tasks.Event().wait) if name % 5 else tasks.sleep(math.inf)
            else:
                tasks.await_(leaf(kind, name, bodies, limits, log))


def as_plain_code(fn, *args):
    def block():
        with tasks.CancelScope():
            fn(*args)

    contextvars.copy_context().run(block)


RUNS = {
    "run": tasks.run,
    "plain code": as_plain_code,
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
        assert_asyncio_is_left_alone()
        outcomes.update(event[1][:4] for event in ours if type(event) is tuple)
    assert outcomes == {"done", "canc", "Time", "Boom", "left", "clos"}


def returns_late(trigger):
    """Return a value, though a cancellation comes with it."""
    trigger()
    with contextlib.suppress(tasks.Cancelled):
        tasks.Event().wait()
    return "late"


async def keep_calling(rng, depth, limits, log):
    """Make calls inside time-outs. None may return inside one that expired before it began."""
    for _ in range(rng.randint(2, 4)):
        kind = rng.choice(["call", "wait", "item", "late", "cut", "nest", "nest"])
        live = [each for each in limits if not each.expired()]
        if kind == "nest" and depth:
            async with caught(log) as limit:
                await keep_calling(rng, depth - 1, [*limits, limit], log)
            continue
        trigger = functools.partial(rng.choice(live).reschedule, 0) if live else int
        if kind == "late":
            log.append(await aio.call(returns_late, trigger))
        elif kind == "cut":
            await aio.call(lambda trigger: (trigger(), tasks.Event().wait()), trigger)
        elif kind == "item":
            assert [item async for item in aio.iterate("ab")] == ["a", "b"]
        elif kind == "wait":
            log.append(await aio.call(after_sleep, 0, "called"))
        else:
            log.append(await aio.call(str, "called"))
        assert live == limits, "a cancellation that was put off has been lost"


@contextlib.asynccontextmanager
async def caught(log):
    try:
        async with asyncio.timeout(None) as limit:
            yield limit
    except TimeoutError:
        log.append("timed out")


@pytest.mark.parametrize("run", [asyncio.run, run_on_other_loop], ids=["asyncio", "other loop"])
@pytest.mark.parametrize("count", [60, pytest.param(2000, marks=pytest.mark.stress)])
def test_a_program_goes_on_calling_after_each_time_out(run, count):
    async def main(rng):
        for _ in range(3):
            async with caught(log) as limit:
                await keep_calling(rng, 2, [limit], log)
            assert await aio.call(str, "next") == "next"
            assert asyncio.current_task().cancelling() == 0

    log = []
    for seed in range(count):
        run(main(random.Random(seed)))
        assert_asyncio_is_left_alone()
    assert set(log) == {"called", "late", "timed out"}
