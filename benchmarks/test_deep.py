"""What `@deep` costs a shallow call, and what depth costs a yield where calls pass through C."""

import functools
from itertools import islice

from benchmarks.workloads import counting
from stackful import Generator, deep


def passing_on(fn):
    @functools.wraps(fn)
    def wrapper(*args, **kwargs):
        return fn(*args, **kwargs)

    return wrapper


def fib_under(decorator):
    @decorator
    def fib(n):
        return n if n < 2 else fib(n - 1) + fib(n - 2)

    return lambda calls: fib(20) - 6765 + calls


def test_a_shallow_recursion(compare):
    peers = {"a decorator that passes the call on": fib_under(passing_on)}
    compare("fib(20) under @deep", fib_under(deep), peers, 21_891, 1.5, rounds=60)


class Level:
    def __call__(self, left):
        return self(left - 1) if left else counting(10**12)


class DeepLevel:
    @deep
    def __call__(self, left):
        return self(left - 1) if left else counting(10**12)


def taking_from(generator):
    next(generator)  # the way down is not timed
    return lambda count: len(list(islice(generator, count)))


def test_a_yield_from_far_down(compare):
    with Generator(DeepLevel(), 100_000) as far, Generator(DeepLevel(), 1000) as near:
        work = "a yield under 100,000 levels of @deep through `__call__`"
        compare(work, taking_from(far), {"under 1,000": taking_from(near)}, 10_000, 1.5)


def test_a_yield_from_a_full_stack(compare):
    with Generator(DeepLevel(), 100_098) as full, Generator(Level(), 0) as none:
        work = "the same where the newest stack is full"
        compare(work, taking_from(full), {"a yield under none": taking_from(none)}, 10_000)


def test_a_yield_under_calls_through_c(compare):
    with Generator(Level(), 300) as far, Generator(Level(), 0) as none:
        work = "a yield under 300 levels of plain `__call__`"
        compare(work, taking_from(far), {"a yield under none": taking_from(none)}, 2000)
