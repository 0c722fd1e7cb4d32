"""What users would pick instead, and where it wins."""

import queue
import threading
from functools import partial

import pytest

from benchmarks.workloads import drain, through_generator
from stackful import Generator, pull, yield_


def native(count, depth=1):
    if depth > 1:
        yield from native(count, depth - 1)
    else:
        for i in range(count):  # noqa: UP028
            yield i


def emit_from(depth, count, emit=yield_):
    if depth > 1:
        emit_from(depth - 1, count, emit)
    else:
        for i in range(count):
            emit(i)


@pytest.mark.parametrize(("depth", "limit"), [(1, 2), (100, 0.1)])
def test_prefetch(compare, depth, limit):
    compare(
        f"a value through pull(prefetch=256), depth {depth}",
        lambda count: drain(pull(partial(emit_from, depth, count), prefetch=256)),
        {"native generator": lambda count: drain(native(count, depth))},
        100_000 if depth == 1 else 20_000,
        limit,
        rounds=100 if depth == 1 else 15,
    )


@pytest.mark.parametrize("depth", [1, 10, 100])
def test_depth(compare, depth):
    compare(
        f"a value through Generator, depth {depth}",
        lambda count: drain(Generator(emit_from, depth, count)),
        {"native generator": lambda count: drain(native(count, depth))},
        5000,
        rounds=15,
    )


def through_queue(count, size):
    items = queue.Queue(size)
    thread = threading.Thread(target=lambda: (emit_from(1, count, items.put), items.put(None)))
    thread.start()
    try:
        return drain(iter(items.get, None))
    finally:
        thread.join()


def test_threads_and_lua(compare, lua):
    numbers = lua.eval("function(n) for i = 0, n - 1 do coroutine.yield(i) end end")
    peers = {
        "lupa coroutine": lambda count: drain(numbers.coroutine(count)),
        "thread with Queue(1)": partial(through_queue, size=1),
        "thread with Queue(256)": partial(through_queue, size=256),
    }
    compare("a value through Generator", through_generator, peers, 3000, rounds=10)
