"""Lua's resume, beside a bare greenlet."""

from benchmarks.workloads import bare_greenlet
from stackful.lua import coroutine


def through_resume(count):
    def body():
        for i in range(count):
            coroutine.yield_(i, 1)

    co = coroutine.create(body)
    for _ in range(count):
        result = coroutine.resume(co)
    return sum(result.values)


def test_a_resume_that_yields_two_values(compare):
    peers = {"bare greenlet round trip": bare_greenlet}
    compare("two values through Lua's resume", through_resume, peers, 5000, 1.7, rounds=200)
