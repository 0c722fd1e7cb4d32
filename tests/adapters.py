"""Every adapter in one shape, for the test of their contract.

A producer is a function of `send(n)`, for a small whole number. An adapter is a `with` block, in a
task, that gives a function which returns the next number, or END.
"""

from collections import deque
from contextlib import contextmanager
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

import greenlet

from stackful import Feeder, aio, chunks, pipe, pull, tasks, yield_, yield_from

END = "the end"


def open_pull(producer, **options):
    items = pull(producer, **options)
    return items, partial(next, items, END)


def as_writer(producer):
    return lambda file: producer(lambda n: file.write(bytes([n])))


def open_chunks(producer, **options):
    pieces = chunks(as_writer(producer), size=1, **options)
    return pieces, lambda: next(pieces, [END])[0]


def open_pipe(producer, **options):
    file = pipe(as_writer(producer), **options)
    return file, lambda: (file.read(1) or [END])[0]


def open_feeder(producer, **options):
    """Its reader waits for a byte before each number, so the consumer sets the pace."""

    def read(file):
        def send(n):
            file.read(1)
            made.append(n)
            while made and greenlet.getcurrent() is own:  # `yield_` is for the reader alone
                yield_(made.popleft())

        own, made = greenlet.getcurrent(), deque()
        producer(send)
        yield_from(made)

    def take():
        while not (items or feeder.done):
            items.extend(feeder.feed(next(pieces)))
        if not items:
            items.extend(feeder.finish())
        return items.popleft() if items else END

    items, feeder = deque(), Feeder(read, **options)
    pieces = chain([b""], repeat(b"x"))
    return feeder, take


def open_produce(producer, **options):
    @contextmanager
    def block():
        with tasks.produce(producer, **options) as items:
            opened.append(items)
            yield

    opened = []
    return block(), lambda: next(opened[0], END)


def open_iterate(producer, **options):
    @contextmanager
    def block():
        try:
            yield
        finally:
            tasks.await_(items.aclose())

    async def take():
        return await anext(items, END)

    items = aio.iterate(pull(producer, **options))
    return block(), lambda: tasks.await_(take())


class Adapter(NamedTuple):
    name: str
    options: dict

    def __str__(self):
        return "-".join([self.name, *self.options])

    @property
    def thread(self):
        return "thread" in self.options

    def open(self, producer):
        """Return the `with` block, and the function that takes an item."""
        return globals()[f"open_{self.name}"](producer, **self.options)

    @contextmanager
    def opened(self, producer):
        block, take = self.open(producer)
        with block:
            yield take


THREAD, AHEAD = {"thread": True}, {"prefetch": 2}
ADAPTERS = [
    *(Adapter(n, o) for n in ("pull", "iterate") for o in ({}, THREAD, AHEAD, THREAD | AHEAD)),
    *(Adapter(n, o) for n in ("chunks", "pipe", "feeder") for o in ({}, THREAD)),
    Adapter("produce", {}),
    Adapter("produce", {"capacity": 2}),
]
