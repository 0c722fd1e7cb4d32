"""A source on another thread, beside the thread and queue that one would write by hand."""

import queue
import threading
import time
import tracemalloc

import pytest

from stackful import pull, tasks

END = object()


def count_up(count):
    def source(emit):
        for n in range(count):
            emit(n)

    return source


def through_queue(size):
    def run(count):
        def work():
            count_up(count)(items.put)
            items.put(END)

        items = queue.Queue(size)
        thread = threading.Thread(target=work)
        thread.start()
        taken = sum(1 for _ in iter(items.get, END))
        thread.join()
        return taken

    return run


def through_pull(prefetch):
    return lambda count: sum(1 for _ in pull(count_up(count), thread=True, prefetch=prefetch))


@pytest.mark.parametrize(
    ("work", "prefetch", "count", "limit"),
    [
        ("pull(thread=True, prefetch=256)", 256, 20_000, 0.5),
        ("pull(thread=True, prefetch=8)", 8, 4000, None),
        ("pull(thread=True)", 0, 2000, 1.1),
    ],
)
def test_a_value_from_a_thread(compare, work, prefetch, count, limit):
    size = prefetch or 1
    peers = {f"a thread and a Queue({size})": through_queue(size)}
    compare(work, through_pull(prefetch), peers, count, limit)


def test_a_value_from_a_thread_in_a_task(compare):
    def ours(count):
        return tasks.run(through_pull(256), count)

    peers = {"a thread and a Queue(256)": through_queue(256)}
    compare("the same with prefetch=256, in a task", ours, peers, 20_000)


def test_making_overlaps_using(compare):
    def make(emit, count):
        for n in range(count):
            time.sleep(0.002)
            emit(n)

    def alone(count):
        made = []
        make(made.append, count)
        return len(made)

    def ours(count):
        items = pull(lambda emit: make(emit, count), thread=True, prefetch=4)
        return len([time.sleep(0.002) for _ in items])

    work = "2 ms to make and 2 ms to use, prefetch=4"
    compare(work, ours, {"making them alone": alone}, 50, 1.2, rounds=5)


@pytest.mark.parametrize("prefetch", [0, 256])
def test_memory_stays_flat(record, prefetch):
    def peak(count):
        tracemalloc.start()
        try:
            assert through_pull(prefetch)(count) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    few, many = peak(5000), peak(50_000)
    work = f"memory of 50,000 items, prefetch={prefetch}"
    record(work, "5,000 items", many, few, 1.2, "bytes")
