"""A deadline that has passed counts, and many scopes cost no more each than a few."""

import asyncio
import contextlib
import math
import sys
import time

import pytest

from stackful import Generator, tasks, yield_
from tests.support import in_task


def full_channel():
    channel = tasks.Channel(math.inf)
    channel.send_nowait("item")
    return channel


OPERATIONS = {
    "receive": lambda: full_channel().receive(),
    "send": lambda: full_channel().send("item"),
    "select": lambda: tasks.select(full_channel()),
    "lock": lambda: tasks.Lock().acquire(),
    "checkpoint": tasks.checkpoint,
    "to_thread": lambda: tasks.to_thread(int),
    "await_": lambda: tasks.await_(asyncio.sleep(0)),
}
PLACES = {
    "plain code": lambda fn: fn(),
    "a child": tasks.gather,
    "a generator": lambda fn: list(Generator(fn)),
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("place", PLACES)
def test_it_stops_the_next_operation_though_that_need_not_wait(operation, place):
    def work():
        scope.deadline = tasks.current_time() + 0.0002
        time.sleep(0.0003)
        OPERATIONS[operation]()
        pytest.fail("it went on")

    with tasks.move_on_after(3600) as scope:
        tasks.checkpoint()
        PLACES[place](work)
    assert scope.cancelled_caught


@in_task
def test_a_deadline_moved_while_its_generator_is_suspended_holds_under_inner_scopes():
    def body():
        with tasks.move_on_after(100) as outer, tasks.move_on_after(200):
            tasks.checkpoint()
            yield_(outer)
            tasks.sleep(50)

    g = Generator(body)
    next(g).deadline = 10
    assert (list(g), tasks.current_time()) == ([], 10)


def lines_run(depth, make, order):
    """Count lines rather than time, which a busy machine would blur."""

    def trace(frame, event, arg):
        count[0] += 1
        return trace

    def main():
        with contextlib.ExitStack() as stack:
            for level in range(depth):
                stack.enter_context(make(1000 + order * level / depth))
                full_channel().receive()
            tasks.sleep(2000)

    count, before = [0], sys.gettrace()
    sys.settrace(trace)
    try:
        in_task(main)()
    finally:
        sys.settrace(before)
    return count[0]


@contextlib.contextmanager
def nursery_until(deadline):
    with tasks.nursery() as n:
        n.cancel_scope.deadline = deadline
        yield


@pytest.mark.untraced
@pytest.mark.parametrize("make", [tasks.move_on_at, nursery_until])
@pytest.mark.parametrize(
    "order", [0, 1e-10, -1e-10], ids=["together", "outer first", "inner first"]
)
def test_nested_scopes_cost_linear_time(make, order):
    assert lines_run(300, make, order) < 3.2 * lines_run(100, make, order)
