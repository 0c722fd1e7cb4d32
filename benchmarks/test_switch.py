"""The switch, beside a bare greenlet."""

import timeit

import greenlet
import pytest

from benchmarks.workloads import (
    bare_greenlet,
    counting,
    drain,
    in_new_process,
    resident_bytes,
    through_generator,
)
from stackful import Coroutine, Generator, pull, transfer, yield_
from stackful.go import iter_pull, range_over
from stackful.lua import coroutine

BARE = "bare greenlet round trip"


def through_pull(count):
    def push(emit):
        for i in range(count):
            emit(i)

    return drain(pull(push))


def two_arguments(count):
    def push(emit):
        for i in range(count):
            emit("tag", i)

    for last in pull(push):  # noqa: B007
        pass
    return last[1] + 1


def with_item(count):
    def push(emit):
        for i in range(count):
            emit("tag", i)

    return drain(pull(push, item=lambda tag, i: i))


def through_iter_pull(count):
    def seq(yield_):
        for i in range(count):
            if not yield_(i):
                return

    next_, stop = iter_pull(seq)
    for _ in range(count):
        last = next_()
    stop()
    return last[0] + 1


def through_resume(count):
    with Coroutine(counting, count) as co:
        resume = co.resume
        for _ in range(count):
            last = resume()
    return last + 1


def through_transfers(count):
    def ping():
        transfer(b)
        for i in range(count):
            last = transfer(b, i)
        return last + 1

    def pong():
        value = None
        while True:
            value = transfer(a, value)

    with Coroutine(ping) as a, Coroutine(pong) as b:
        return a.resume()


def through_wrap(count):
    def body():
        for i in range(count):
            coroutine.yield_(i)

    wrapped = coroutine.wrap(body)
    for _ in range(count):
        last = wrapped()
    return last + 1


@pytest.mark.parametrize(
    ("work", "ours", "limit"),
    [
        ("a value through Generator", through_generator, 1.1),
        ("a value through pull", through_pull, 1.1),
        ("pull, with two arguments", two_arguments, 1.3),
        ("pull, with item=", with_item, 1.3),
        ("a value through Go's iter_pull", through_iter_pull, 1.3),
        ("a value through Coroutine.resume", through_resume, 1.1),
        ("two transfers", through_transfers, 1.3),
        ("a value through Lua's wrap", through_wrap, 1.6),
    ],
    ids=["generator", "pull", "two", "item", "go", "resume", "transfer", "wrap"],
)
def test_a_round_trip(compare, work, ours, limit):
    compare(work, ours, {BARE: bare_greenlet}, 5000, limit, rounds=200)


def time_generator_and_bare(count):
    rounds = [
        [
            timeit.timeit(lambda fn=fn: fn(count), number=1)
            for fn in (through_generator, bare_greenlet)
        ]
        for _ in range(200)
    ]
    return [min(times) / count * 1e9 for times in zip(*rounds, strict=True)]


def test_a_round_trip_in_pure_mode(record):
    times = in_new_process(time_generator_and_bare, 5000, STACKFUL_PURE="1")
    assert min(times) > 0
    record("a value through Generator, pure", BARE, *times, 3)


def nothing():
    pass


def test_a_whole_life(compare):
    def ours(count):
        for _ in range(count):
            next(Generator(nothing), None)
        return count

    def bare(count):
        for _ in range(count):
            greenlet.greenlet(nothing).switch()
        return count

    compare("create, run and finish a Generator", ours, {"new bare greenlet": bare}, 500, 0.33, 200)


def bytes_per_suspended(ours):
    def bare():
        main.switch()

    def body():
        yield_()

    main, before = greenlet.getcurrent(), resident_bytes()
    kept = [Generator(body) if ours else greenlet.greenlet(bare) for _ in range(100_000)]
    for each in kept:
        next(each) if ours else each.switch()
    return (resident_bytes() - before) / len(kept)


def test_memory_of_100_000_suspended(record):
    sizes = [in_new_process(bytes_per_suspended, ours) for ours in (True, False)]
    assert min(sizes) > 1000
    record("memory of 100,000 suspended", "bare greenlets", *sizes, 1.2, unit="B")


def pass_along(length):
    if length == 1:
        counting(10**9)
    for value in Generator(pass_along, length - 1):
        yield_(value)


def test_a_resume_in_a_long_chain(compare):
    def resumes(chain, length):
        return lambda count: sum(length for _ in zip(range(count // length), chain, strict=False))

    with Generator(pass_along, 10_000) as long, Generator(pass_along, 100) as short:
        peers = {"in a chain of 100": resumes(short, 100)}
        compare("a resume in a chain of 10,000", resumes(long, 10_000), peers, 30_000, 2)


@pytest.mark.parametrize("length", [3, 5000])
def test_range_over(compare, length):
    def seq(yield_):
        for i in range(length):
            if not yield_(i):
                return

    def ours(count):
        for _ in range(count // length):
            with range_over(seq) as values:
                drain(values)
        return count

    def bare(count):
        return sum(bare_greenlet(length) for _ in range(count // length))

    compare(f"one of {length:,} values of Go's range_over", ours, {"bare greenlet": bare}, 15_000)
