"""An error leaves as itself, whatever its class, by every way out of a task."""

import asyncio
import concurrent.futures
import sys
from dataclasses import dataclass

import pytest

from stackful import aio, tasks


@dataclass(frozen=True)
class Frozen(Exception):
    code: int = 3


@dataclass
class Unhashable(Exception):
    code: int = 3


class Empty(Exception):
    def __len__(self):
        return 0


@dataclass(frozen=True)
class FrozenExit(KeyboardInterrupt):
    pass


def in_a_scope(fn):
    with tasks.fail_after(30):
        fn()


def awaited(fn):
    async def call():
        await asyncio.sleep(0)
        fn()

    tasks.await_(call())


def on_an_executor(fn):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        future = pool.submit(fn)
    tasks.await_(future)


def submitted(fn):
    with tasks.ThreadHost() as host, tasks.Scheduler(host) as scheduler:
        scheduler.submit(fn).result(30)


def stepped(fn):
    with tasks.Scheduler() as game:
        game.start_soon(fn)
        game.step(0)


def produced(fn):
    with tasks.produce(lambda emit: fn()) as items:
        list(items)


def supervised(fn):
    with tasks.supervisor(restarts=1) as n:
        n.start_soon(fn).result()


def under_aio(make):
    async def main():
        try:
            await make()
        except Exception as error:
            return [error]

    raise asyncio.run(main()).pop()


WAYS = {
    "run": tasks.run,
    "scope": in_a_scope,
    "gather": tasks.gather,
    "race": tasks.race,
    "await_": lambda fn: tasks.run(awaited, fn),
    "await_ in plain code": lambda fn: in_a_scope(lambda: awaited(fn)),
    "concurrent future": lambda fn: tasks.run(on_an_executor, fn),
    "to_thread": lambda fn: tasks.run(tasks.to_thread, fn),
    "from_thread": lambda fn: tasks.run(tasks.to_thread, tasks.from_thread, fn),
    "submit": submitted,
    "step": stepped,
    "produce": produced,
    "supervisor": supervised,
    "aio.call": lambda fn: under_aio(lambda: aio.call(fn)),
    "aio.iterate": lambda fn: under_aio(lambda: anext(aio.iterate(iter(fn, None)))),
}


@pytest.mark.parametrize("kind", [Frozen, Unhashable, Empty])
@pytest.mark.parametrize("way", WAYS)
def test_an_error_of_an_odd_class_leaves_as_itself(way, kind):
    def fail():
        raise error

    error, left = kind(), None
    try:
        WAYS[way](fail)
    except Exception as raised:
        left = raised
    if isinstance(left, ExceptionGroup):
        [left] = left.exceptions
    assert left is error


def test_a_frozen_exit_still_shows_the_errors_beside_it():
    def fail_in_clean_up():
        try:
            tasks.sleep(60)
        finally:
            raise KeyError

    def leave():
        raise FrozenExit

    with pytest.raises(FrozenExit) as caught:
        tasks.gather(fail_in_clean_up, leave)
    assert list(map(type, caught.value.__cause__.exceptions)) == [KeyError]


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("leave", [sys.exit, interrupt])
@pytest.mark.parametrize(
    "start",
    [lambda *fns: tasks.gather(*fns, limit=1), tasks.gather, tasks.race],
    ids=["gather with a limit", "gather", "race"],
)
def test_nothing_new_starts_after_an_exit(start, leave):
    ran = []
    with pytest.raises((SystemExit, KeyboardInterrupt)):
        start(leave, lambda: ran.append("second"))
    assert ran == []
