"""One interpreter of random programs, run in virtual time on Trio and on our tasks."""

import contextlib
import random
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from stackful import tasks
from stackful.testing import VirtualClock


class Boom(Exception):
    pass


def generate(rng, depth, busy):
    """Durations are large random integers, so that unrelated events never tie.

    In a `busy` program time also passes between operations. That could wake several tasks at
    once, in an order that Trio leaves open, so there only one task at a time has work.
    """

    def time():
        return rng.randrange(10**6, 10**9)

    def node():
        leaves = ["sleep"] * 3 + ["fail", "cancel", "shield", "deadline"] + ["busy"] * 8 * busy
        branches = ["scope"] * 4 + ["nursery"] * 4 + ["finally", "catch"] * 2
        kind, name = rng.choice(leaves + branches * (depth > 0)), rng.randrange(10**9)
        if kind == "scope":
            options = time() * 2, rng.random() < 0.25, rng.random() < 0.25
            return kind, name, options, generate(rng, depth - 1, busy)
        if kind == "nursery":
            children = [
                (rng.random() < 0.2 and time(), generate(rng, depth - 1, busy))
                for _ in range(1 if busy else rng.randint(1, 3))
            ]
            return kind, name, children, [] if busy else generate(rng, depth - 1, busy)
        if kind in branches:
            return kind, name, (time(), rng.random() < 0.3), generate(rng, depth - 1, busy)
        return kind, name, (time(), rng.randrange(100), time()), []

    return [node() for _ in range(rng.randint(1, 3))]


def shape(error):
    """An error as nested tuples, without the cancellations, which Trio keeps in its groups."""
    if isinstance(error, BaseExceptionGroup):
        return tuple(sorted(filter(None, map(shape, error.exceptions)), key=str)) or None
    if isinstance(error, (trio.Cancelled, tasks.Cancelled)):
        return None
    return "timeout" if isinstance(error, (trio.TooSlowError, TimeoutError)) else repr(error)


async def interpret(lib, program, scopes, log):
    for kind, name, options, body in program:
        try:
            await step(lib, kind, name, options, body, scopes, log)
        except BaseException as error:
            log.append((lib.current_time(), name, str(shape(error))))
            raise
        log.append((lib.current_time(), name, "done"))


async def step(lib, kind, name, options, body, scopes, log):
    if kind == "scope":
        seconds, shield, fails = options
        with (lib.fail_after if fails else lib.move_on_after)(seconds, shield=shield) as scope:
            await interpret(lib, body, [*scopes, scope], log)
        log.append((lib.current_time(), name, f"caught {scope.cancelled_caught}"))
    elif kind == "nursery":
        async with lib.open_nursery() as nursery:
            inner = [*scopes, nursery.cancel_scope]
            for delay, child in options:
                if delay:
                    await nursery.start(announce, lib, delay, child, inner, log)
                else:
                    nursery.start_soon(interpret, lib, child, inner, log)
            await interpret(lib, body, inner, log)
    elif kind == "finally":
        try:
            await interpret(lib, body, scopes, log)
        finally:
            with lib.CancelScope(shield=True):
                await lib.sleep(options[0])
            if options[1]:
                raise Boom(name)
    elif kind == "catch":
        try:
            await interpret(lib, body, scopes, log)
        except BaseException as error:
            if shape(error) is None:
                raise
    elif kind == "busy":
        lib.lowlevel.current_clock().jump(options[0])
        if options[1] % 3 == 1:
            await lib.sleep(0)
        elif options[1] % 3 == 2:
            await wait_for_what_is_ready(lib)
    else:
        await lib.sleep(options[0])
        target = scopes[options[1] % len(scopes)]
        if kind == "fail":
            raise Boom(name)
        if kind == "cancel":
            target.cancel()
        elif kind == "shield":
            target.shield = not target.shield
        elif kind == "deadline":
            target.deadline = lib.current_time() + options[2]


async def wait_for_what_is_ready(lib):
    event = lib.Event()
    event.set()
    await event.wait() if lib is trio else event.wait()


async def announce(lib, delay, program, scopes, log, task_status):
    with lib.CancelScope() as own:
        await lib.sleep(delay)
        task_status.started()
        await interpret(lib, program, [*scopes, own], log)


async def main(lib, program, log):
    with contextlib.suppress(BaseException), lib.CancelScope() as scope:
        await interpret(lib, program, [scope], log)


def finish(fn, *args, **kwargs):
    """Call an `async def` whose awaits all block in place, as ours do."""
    with contextlib.suppress(StopIteration):
        fn(*args, **kwargs).send(None)


class JumpingClock(VirtualClock):
    def jump(self, seconds):
        self._skip_to(self.now() + seconds)


class Ours:
    """Our tasks, spelled as Trio."""

    def __init__(self, clock):
        self.lowlevel = SimpleNamespace(current_clock=lambda: clock)

    def __getattr__(self, name):
        return getattr(tasks, name)

    async def sleep(self, seconds):
        tasks.sleep(seconds)

    @contextlib.asynccontextmanager
    async def open_nursery(self):
        class Nursery:
            def start_soon(self, *call):
                nursery.start_soon(finish, *call)

            async def start(self, *call):
                nursery.start(finish, *call)

        with tasks.nursery() as nursery:
            Nursery.cancel_scope = nursery.cancel_scope
            yield Nursery()


@pytest.mark.parametrize("busy", [False, True], ids=["waiting", "busy"])
@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.stress)])
@pytest.mark.usefixtures("trio_on_wine")
def test_the_same_events_at_the_same_times_with_the_same_errors(busy, count):
    outcomes = set()
    for seed in range(count):
        program, theirs, ours = generate(random.Random(seed), 3, busy), [], []
        trio.run(main, trio, program, theirs, clock=trio.testing.MockClock(autojump_threshold=0))
        clock = JumpingClock()
        tasks.run(finish, main, Ours(clock), program, ours, clock=clock)
        assert sorted(ours) == sorted(theirs), f"seed {seed}"
        outcomes.update(event[2][:8] for event in ours)
    assert {"done", "None", "timeout", "caught T", "caught F"} <= outcomes
