"""What threads share, used by several at once. Run it with the name of a part and some seconds."""

import gc
import itertools
import sys
import threading
import time
from contextlib import suppress
from contextvars import ContextVar
from functools import partial

import stackful
from stackful import Coroutine, CoroutineError, Generator, debug, deep, pull, tasks, yield_

THREADS = 4
PART, END = sys.argv[1], time.monotonic() + float(sys.argv[2])


def rounds():
    yield from itertools.takewhile(lambda n: n < 2 or time.monotonic() < END, itertools.count())


def at_once(*works):
    """Run each function on a thread of its own, all starting together. Return their results."""
    start, results = threading.Barrier(len(works)), [None] * len(works)

    def run(place, work):
        start.wait()
        results[place] = work()

    threads = [threading.Thread(target=run, args=each) for each in enumerate(works)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return results


def count(limit, log=None):
    try:
        for n in range(limit):
            yield_(n)
    finally:
        if log is not None:
            log.append(threading.get_ident())


def one_start():
    """Of the threads that start or close a coroutine at once, only one does."""

    def attempt(verb):
        for each in coroutines:
            with suppress(CoroutineError):
                getattr(each, verb)()

    for _ in rounds():
        ran = []
        coroutines = [Coroutine(ran.append, n) for n in range(500)]
        at_once(*[lambda verb=verb: attempt(verb) for verb in ("resume", "resume", "close")])
        assert len(ran) == len(set(ran))
        assert all(each.done for each in coroutines)


def shared_generator():
    """Each item of a thread=True generator goes to just one of its consumers, in order."""
    for n in rounds():
        items = Generator(count, 300, thread=True, prefetch=(0, 1, 16)[n % 3])
        parts = at_once(*[lambda items=items: list(items)] * THREADS)
        assert sorted(itertools.chain(*parts)) == list(range(300))
        assert all(part == sorted(part) for part in parts)


def variables():
    """A task sets context variables beside a thread=True body that it has given up waiting for."""

    def churn(var):
        for _ in rounds():
            var.set(value := [])
            assert var.get() is value

    def main():
        with Generator(lambda: (go.wait(), churn(ContextVar("body")), yield_(1)), thread=True) as g:
            with tasks.move_on_after(0.05):
                next(g)
            go.set()
            churn(ContextVar("task"))
            assert next(g) == 1

    go = threading.Event()
    tasks.run(main)


def many_emitters():
    """No item is lost that the workers of a thread=True body emit."""

    def push(emit):
        at_once(*[lambda: [emit(n) for n in range(50)]] * THREADS)

    for n in rounds():
        assert sorted(pull(push, thread=True, prefetch=n % 2 * 8)) == sorted([*range(50)] * THREADS)


def time_outs():
    """A time-out on one `next` loses nothing, and each worker's items keep their order."""

    def push(emit):
        at_once(*[lambda name=name: [emit(name, n) for n in range(40)] for name in range(THREADS)])

    def consume(items):
        taken, seconds = [], 0.00005
        while not items.done or taken[-1:] != [None]:
            with tasks.move_on_after(seconds) as scope:
                taken.append(next(items, None))
            # On a slow machine the shortest may always pass before the call begins.
            seconds = seconds * 2 if scope.cancelled_caught else 0.00005
        return [item for item in taken if item is not None]

    for n in rounds():
        items = pull(push, thread=True, prefetch=(0, 1, 8)[n % 3])
        taken = tasks.run(consume, items) if n % 2 else consume(items)
        expected = [(name, n) for name in range(THREADS) for n in range(40)]
        assert sorted(taken, key=lambda item: item[0]) == expected


def closes():
    """A close that races with workers, consumers and other closes ends them all, once."""

    def push(emit):
        def work():
            while emit(0):
                pass

        try:
            at_once(work, work)
        finally:
            log.append("unwound")

    for n in rounds():
        log = []
        options = {"prefetch": (0, 1, 8)[n % 3], "on_close": partial(log.append, "on_close")}
        items = pull(push, thread=True, reply=True, stop=False, **options)
        next(items)
        at_once(items.close, items.close, *[lambda items=items: sum(items)] * 2)
        assert sorted(log) == ["on_close", "unwound"], log


def drops():
    """A generator that another thread drops is closed once, on its own thread."""
    handed = []

    def own():
        log, made = [], 0
        for _ in rounds():
            next(generator := Generator(count, 2, log))
            handed.append(generator)
            made += 1
            with suppress(IndexError):
                handed.pop(0)
        return log, made, threading.get_ident()

    for log, made, ident in at_once(*[own] * THREADS):
        assert log == [ident] * made


def threads_of_tasks():
    """`to_thread`, `from_thread` and a `ThreadHost`, from several loops."""

    def call(n):
        back = tasks.to_thread(tasks.from_thread, lambda: n)
        return back + tasks.await_(scheduler.submit(tasks.to_thread, int, n))

    def loop():
        sums = [tasks.gather(*[lambda n=n: call(n) for n in range(8)]) for _ in rounds()]
        return all(each == [*range(0, 16, 2)] for each in sums)

    with tasks.ThreadHost() as host, tasks.Scheduler(host) as scheduler:
        assert at_once(*[loop] * THREADS) == [True] * THREADS


def looking():
    """The lists of live coroutines, and their frames, are read as their threads change them."""

    @deep
    def down(n):
        return sum(down(n - 1) for _ in "x") if n else sum(Generator(count, 3))

    def work():
        for n in rounds():
            assert list(Generator(lambda n=n: yield_(down(n % 130)))) == [3]
            tasks.gather(tasks.checkpoint, tasks.checkpoint)

    def look():
        for n in rounds():
            assert debug.dump()
            assert all(map(repr, debug.live()))
            n % 20 or gc.collect()

    at_once(work, work, look, look)


sys.setswitchinterval(1e-5)
globals()[PART]()
gc.collect()
print("GIL" if getattr(sys, "_is_gil_enabled", lambda: True)() else "no GIL", stackful.accelerated)
print(debug.live())
