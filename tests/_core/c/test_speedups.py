"""Each path of the C twin gives back every reference that it takes."""

import gc
import os
import sys
from collections import deque
from contextlib import suppress
from functools import partial
from itertools import islice, repeat

import pytest

import stackful
from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    _core,
    current,
    generator,
    no_yield,
    pull,
    tasks,
    transfer,
    yield_,
    yield_from,
)
from stackful._base import NOTHING
from stackful.go import iter_pull
from stackful.lua import coroutine

OPERATIONS = [4000, pytest.param(200_000, marks=pytest.mark.stress)]
TOKEN = object()
PATHS = {}


def path(fn):
    """Register `fn(count)`, which takes one path `count` times."""
    PATHS[fn.__name__] = fn
    return fn


def forever(emit=yield_):
    while True:
        emit(TOKEN)


def refused(count, error, fn, *args, **kwargs):
    refusals = 0
    for _ in repeat(None, count):
        try:
            fn(*args, **kwargs)
        except error:
            refusals += 1
    assert refusals == count


@path
def next_and_yield(count):
    with Generator(forever) as values:
        deque(islice(values, count), 0)


@path
def send(count):
    with Generator(forever) as values:
        next(values)
        deque(map(values.send, repeat(TOKEN, count)), 0)


@path
def resume_and_named_yield(count):
    with Coroutine(lambda: forever(current().yield_)) as co:
        co.resume()
        deque(map(co.resume, repeat(TOKEN, count)), 0)


@path
def emit_and_reply(count):
    with pull(forever, reply=TOKEN) as values:
        deque(islice(values, count), 0)


@path
def emit_with_item(count):
    with pull(forever, item=lambda value: value) as values:
        deque(islice(values, count), 0)


@path
def prefetch(count):
    with pull(forever, prefetch=16, reply=TOKEN) as values:
        deque(islice(values, count), 0)


@path
def held_chain(count):
    with pull(lambda emit: next(Generator(forever, emit))) as values:
        deque(islice(values, count), 0)


@path
def transfers(count):
    def ping():
        transfer(b)
        deque(map(transfer, repeat(b, count // 2), repeat(TOKEN)), 0)

    with Coroutine(ping) as a, Coroutine(forever, lambda value: transfer(a, value)) as b:
        a.resume()


@path
def lua_wrap(count):
    wrapped = coroutine.wrap(lambda: forever(coroutine.yield_))
    deque(map(wrapped, repeat(TOKEN, count)), 0)


@path
def task_switch(count):
    def spin():
        for _ in range(count // 2):
            tasks.checkpoint()

    tasks.gather(spin, spin)


@path
def return_with_keywords(count):
    make = generator(lambda value: value)
    refused(count, StopIteration, lambda: next(make(value=TOKEN)))


@path
def failing_body(count):
    refused(count, KeyError, lambda: Coroutine({}.__getitem__, TOKEN).resume())


@path
def throw(count):
    def absorb():
        while True:
            with suppress(KeyError):
                yield_(TOKEN)

    with Coroutine(absorb) as co:
        co.resume()
        deque(map(co.throw, map(KeyError, repeat(TOKEN, count))), 0)


@path
def start_and_drop(count):
    for _ in range(count // 2):
        next(Generator(forever))


@path
def resume_when_done(count):
    values = Generator(int)
    refused(count, StopIteration, next, values)


@path
def resume_when_running(count):
    with Generator(lambda: refused(count, ValueError, values.send, TOKEN)) as values:
        next(values, None)


@path
def yield_outside(count):
    refused(count, CoroutineError, yield_, TOKEN)


@path
def yield_when_barred(count):
    def body():
        with no_yield():
            refused(count, CoroutineError, yield_, TOKEN)

    Coroutine(body).resume()


@path
def bad_arguments(count):
    refused(count // 4, TypeError, Generator(int).send, value=TOKEN)
    refused(count // 4, TypeError, Generator(int).send, TOKEN, TOKEN)
    refused(count // 4, TypeError, Coroutine(int).resume, TOKEN, TOKEN)
    refused(count // 4, TypeError, transfer, TOKEN, TOKEN)


@path
def emit_of_two(count):
    with pull(lambda emit: forever(lambda value: emit(value, value))) as values:
        deque(islice(values, count), 0)


@path
def failing_item(count):
    with suppress(KeyError):
        list(pull(lambda emit: refused(count, KeyError, emit, TOKEN), item={}.__getitem__))


@path
def go_pull(count):
    next_, stop = iter_pull(lambda emit: all(map(emit, repeat(TOKEN))))
    deque(islice(iter(next_, None), count), 0)
    stop()


@path
def lua_values(count):
    co = coroutine.create(lambda: forever(lambda value: coroutine.yield_(value, value)))
    deque(map(coroutine.resume, repeat(co, count), repeat(TOKEN), repeat(TOKEN)), 0)


@path
def forwarded(count):
    with Generator(lambda: yield_from(Generator(forever))) as values:
        next(values)
        deque(map(values.send, repeat(TOKEN, count)), 0)


@path
def forwarded_and_retraced(count):
    for _ in range(count // 8):
        next(Generator(lambda: yield_from(Generator(forever))))


@path
def start_and_finish(count):
    for _ in range(count):
        next(Generator(partial(lambda value: None, TOKEN)), None)


@path
def resume_while_handling(count):
    try:
        raise KeyError(TOKEN)
    except KeyError:
        held_chain(count // 2)
        transfers(count // 2)


def growth(work, count):
    """How much `work` adds to the count of each shared object, and to the blocks allocated."""
    me = _core.running()
    shared = TOKEN, None, True, False, 1, 2, NOTHING, me, me.drops, me.thread.pool.main

    def measure():
        gc.collect()
        return [*map(sys.getrefcount, shared), sys.getallocatedblocks()]

    work(1000)
    before = measure()
    work(count)
    return [after - first for first, after in zip(before, measure(), strict=True)]


@pytest.mark.skipif(not stackful.accelerated, reason="the C twin is off")
@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("count", OPERATIONS)
@pytest.mark.untraced
def test_reference_counts_stay_flat(name, count):
    token, *others = growth(PATHS[name], count)
    assert token == 0
    assert max(map(abs, others)) < 500


def test_the_measure_sees_a_leak():
    kept = []
    assert growth(lambda count: kept.extend([TOKEN] * count), 5000)[0] == 5000


@pytest.mark.skipif(not os.environ.get("CI"), reason="a user's machine may have no compiler")
def test_ci_runs_the_twin_that_it_asked_for():
    assert stackful.accelerated == (os.environ.get("STACKFUL_PURE", "") in ("", "0"))
