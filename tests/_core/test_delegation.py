"""Values that skip the levels of `yield_from`, where they meet the rest of the library."""

import contextvars
import gc

import greenlet
import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    generator,
    no_yield,
    pull,
    tasks,
    yield_,
    yield_from,
)
from stackful.lua import coroutine
from tests.support import counting, in_task, on_thread, started


def nest(depth, body, *args):
    return (
        Generator(lambda: yield_from(nest(depth - 1, body, *args)))
        if depth
        else Generator(body, *args)
    )


def test_a_value_takes_two_switches_whatever_the_depth():
    switches = []
    with started(nest(50, counting, [])) as g:
        greenlet.settrace(lambda *event: switches.append(event[0]))
        try:
            values = [next(g), g.send("anything")]
        finally:
            greenlet.settrace(None)
    assert (values, len(switches)) == ([1, 2], 4)


def test_a_recursive_generator_walks_a_tree():
    @generator
    def walk(low, high):
        if low < high:
            middle = (low + high) // 2
            count = yield_from(walk(low, middle))
            yield_(middle)
            return count + 1 + yield_from(walk(middle + 1, high))
        return 0

    g = walk(0, 100)
    assert (list(g), g.result()) == (list(range(100)), 100)


@pytest.mark.parametrize("depth", [1500, pytest.param(9_999, marks=pytest.mark.stress)])
def test_a_long_chain_runs_and_closes(depth):
    log = []
    with nest(depth, counting, log) as g:
        assert [next(g), next(g)] == [0, 1]
    assert log == ["closed"]


def test_the_innermost_body_borrows_each_resumers_context():
    var = contextvars.ContextVar("var", default="outside")

    def resume_in(value):
        var.set(value)
        return next(g)

    with nest(3, lambda: [yield_(var.get()) for _ in "abc"]) as g:
        seen = [contextvars.Context().run(resume_in, value) for value in "ab"]
        assert [*seen, next(g)] == ["a", "b", "outside"]


def test_a_bar_anywhere_on_the_way_refuses_the_value():
    def barred():
        with no_yield():
            yield_("never")

    def bars_its_delegate():
        with no_yield():
            yield_from(Generator(yield_, "never"))

    for body in (barred, bars_its_delegate):
        with pytest.raises(CoroutineError, match="no_yield"):
            next(nest(2, body))


def test_a_face_that_makes_items_still_gets_each_value():
    g = pull(lambda emit: yield_from(nest(3, counting, [])), item=str, prefetch=2)
    with g:
        assert [next(g) for _ in range(3)] == ["0", "1", "2"]


def test_a_named_yield_passes_through_and_luas_close_unwinds_it_all():
    def inner():
        co.yield_("named")
        counting(log)

    log, co = [], Coroutine(lambda: yield_from(nest(2, inner)))
    assert (co.resume(), coroutine.resume(co, 1, 2), co.resume()) == ("named", (True, 0), 1)
    assert (coroutine.close(co), log) == ((True, None), ["closed"])


def test_another_thread_is_refused_at_any_level():
    with started(nest(2, counting, [])) as g:
        for each in (g, g.gi_yieldfrom):
            with pytest.raises(CoroutineError, match="thread=True"):
                on_thread(next, each)
        assert next(g) == 1


def test_a_finaliser_may_close_an_inner_level():
    class Closer:
        def __del__(self):
            g.gi_yieldfrom.close()

    log = []
    g = started(nest(2, counting, log))
    closer = Closer()
    closer.cycle = closer
    del closer
    gc.collect()
    assert (log, list(g)) == (["closed"], [])


@in_task
def test_a_time_out_reaches_a_body_that_waits_and_spares_the_consumer():
    def ticks():
        with tasks.move_on_after(2.5):
            while True:
                tasks.sleep(1)
                yield_(tasks.current_time())

    assert [(now, tasks.sleep(0.1))[0] for now in nest(3, ticks)] == pytest.approx([1, 2.1])


def test_a_body_that_has_left_a_context_of_its_own_borrows_its_resumers_again():
    var = contextvars.ContextVar("var", default="first")

    def body():
        contextvars.Context().run(yield_)
        yield_()
        yield_(var.get())

    second = contextvars.Context()
    second.run(var.set, "second")
    with started(nest(2, body)) as g:
        assert [second.run(next, g) for _ in range(2)] == [None, "second"]
