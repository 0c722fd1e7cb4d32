"""A switch costs the same under any number of frames, or of levels of `yield_from`."""

from functools import partial

import pytest

from benchmarks.workloads import counting, drain, through_generator
from stackful import Generator, tasks, yield_from


def under(depth, work, count):
    return under(depth - 1, work, count) if depth else work(count)


def deep_body(depth, count):
    return drain(Generator(under, depth, counting, count))


def deep_consumer(depth, count):
    return under(depth, through_generator, count)


def deep_tasks(depth, count):
    def spin(count):
        for _ in range(count):
            tasks.checkpoint()
        return count

    return sum(tasks.gather(*[partial(under, depth, spin, count // 2)] * 2))


def delegating(depth, count):
    def level(left):
        yield_from(Generator(level, left - 1)) if left else counting(count)

    return drain(Generator(level, depth))


@pytest.mark.parametrize(
    ("work", "ours", "depth"),
    [
        ("a yield under 500 frames", deep_body, 500),
        ("a resume under 500 frames", deep_consumer, 500),
        ("a task switch under 500 frames", deep_tasks, 500),
        ("a value through 100 levels of yield_from", delegating, 100),
    ],
    ids=["body", "consumer", "tasks", "yield_from"],
)
def test_depth(compare, work, ours, depth):
    compare(work, partial(ours, depth), {"the same under none": partial(ours, 0)}, 20_000, 1.5, 40)
