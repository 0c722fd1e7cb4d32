"""thread=True with prefetch: a bounded queue between a body, its workers and its consumers."""

import asyncio
import contextvars
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stackful import CoroutineError, Generator, aio, pull, tasks, yield_
from tests.support import in_task, items_before


def test_an_item_can_be_taken_as_soon_as_it_is_made():
    received = threading.Event()
    items = pull(lambda emit: emit("first") or received.wait(30), thread=True, prefetch=16)
    assert next(items) == "first"
    received.set()
    assert (list(items), items.result()) == ([], True)


@pytest.mark.parametrize("room", [1, 4])
def test_it_fills_each_place_that_comes_free_and_no_more(room):
    def source(emit):
        for n in range(20):
            made.put(n)
            emit(n)

    made = queue.SimpleQueue()
    with pull(source, thread=True, prefetch=room) as items:
        assert next(items) == 0
        assert [made.get(timeout=30) for _ in range(room + 2)] == list(range(room + 2))
        for n in range(1, 10):
            assert made.empty()
            assert (next(items), made.get(timeout=30)) == (n, n + room + 1)


@pytest.mark.parametrize("prefetch", [0, 1, 64])
def test_each_thread_keeps_its_order_and_nothing_is_lost_or_doubled(prefetch):
    def work(emit, name):
        for n in range(300):
            emit(name, n)

    def source(emit):
        with ThreadPoolExecutor(5) as pool:
            jobs = [pool.submit(work, emit, name) for name in "abcde"]
            work(emit, "z")
        return [job.result() for job in jobs]

    items = list(pull(source, thread=True, prefetch=prefetch))
    assert sorted(items, key=lambda item: item[0]) == [(c, n) for c in "abcdez" for n in range(300)]


@pytest.mark.parametrize("prefetch", [0, 1])
def test_an_emit_that_is_waiting_as_the_body_returns_still_arrives(prefetch):
    def source(emit):
        for n in range(4):
            threading.Thread(target=emit, args=(n,)).start()
        while len(items._fiber._workers_yielding) < 3 - prefetch:
            threading.Event().wait(0.001)
        returning.set()

    returning = threading.Event()
    items = pull(source, thread=True, prefetch=prefetch)
    first = next(items)
    assert returning.wait(30)
    assert sorted([first, *items]) == [0, 1, 2, 3]


def test_the_body_has_a_copy_of_the_context_whatever_isolate_says():
    def body():
        yield_(var.get())
        var.set("inside")
        yield_()

    var = contextvars.ContextVar("var")
    var.set("outside")
    assert list(Generator(body, thread=True, prefetch=2)) == ["outside", None]
    assert var.get() == "outside"


@pytest.mark.parametrize("prefetch", [0, 4])
@pytest.mark.parametrize("run", [lambda fn: fn(), tasks.run], ids=["plain code", "task"])
def test_a_time_out_on_one_next_loses_nothing(run, prefetch):
    def source(emit):
        for item in iter(inbox.get, None):
            emit(item)

    def consume():
        with pull(source, thread=True, prefetch=prefetch) as items:
            for n in range(3):
                with tasks.move_on_after(0.002) as scope:
                    next(items)
                inbox.put(n)
                assert (scope.cancelled_caught, next(items)) == (True, n)
            inbox.put(None)
            return list(items)

    inbox = queue.SimpleQueue()
    assert run(consume) == []


@in_task
def test_a_loop_that_never_has_to_wait_is_still_cancelled_and_lets_others_run():
    items = pull(lambda emit: [emit(n) for n in range(1000)], thread=True, prefetch=1000)
    with items, tasks.nursery() as nursery:
        next(items)
        items._fiber._thread.join()
        nursery.start_soon(nursery.cancel)
        for _ in items:
            pass
        pytest.fail("it ran to the end")


@pytest.mark.parametrize("prefetch", [0, 1])
def test_a_callback_on_the_consumers_thread_is_refused_as_it_would_block_the_consumer(prefetch):
    def source(emit):
        emit(emit)
        tried.wait(30)

    def call_back():
        with pytest.raises(CoroutineError, match="not running this code"):
            emit("from the loop")
        tried.set()

    async def main():
        asyncio.get_running_loop().call_soon(call_back)
        return await aio.call(items_before, CoroutineError, "not running", items)

    tried = threading.Event()
    items = pull(source, thread=True, prefetch=prefetch)
    emit = next(items)
    assert asyncio.run(main()) == []


def test_consumers_that_never_wait_leave_no_rings_behind():
    def push(emit):
        for n in range(1000):
            emit(n)

    with pull(push, thread=True, prefetch=64) as items, ThreadPoolExecutor(1) as other:
        for _ in range(500):
            next(items), other.submit(next, items).result()
        assert items._fiber._outside._rings.qsize() < 20
