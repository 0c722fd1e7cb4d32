import inspect
import sys
from contextlib import suppress
from functools import partial

import pytest

import stackful
from stackful import CoroutineError, Generator, no_yield, yield_
from tests.support import items_before, on_thread, started


@pytest.fixture
def pull(thread):
    return partial(stackful.pull, prefetch=4, thread=thread)


def numbers(count, then=lambda: "result", log=None):
    def push(emit):
        for i in range(count):
            if log is not None:
                log.append(i)
            (emit, yield_)[i % 2](i)
        return then()

    return push


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5, 8, 100])
@pytest.mark.parametrize("prefetch", [1, 4, 10**30])
def test_every_item_arrives_in_order(pull, count, prefetch):
    g = pull(numbers(count), prefetch=prefetch)
    assert (list(g), g.result(), list(g)) == (list(range(count)), "result", [])


def test_the_producer_runs_a_batch_at_a_time():
    log = []
    g = stackful.pull(numbers(100, log=log), prefetch=4)
    assert [(next(g), len(log)) for _ in range(5)] == [(0, 4), (1, 4), (2, 4), (3, 4), (4, 8)]


def test_it_is_not_done_while_items_remain(pull):
    g = started(pull(numbers(2)))
    assert (g.done, g.send(None)) == (False, 1)
    with pytest.raises(StopIteration, match="result"):
        next(g)
    assert g.done


def test_items_before_an_error_arrive_first(pull):
    g = pull(numbers(6, lambda: 1 / 0))
    assert [next(g) for _ in range(6)] == list(range(6))
    with pytest.raises(ZeroDivisionError):
        next(g)


def test_an_error_behind_the_buffer_survives_a_close_or_a_drop(pull, unraisable):
    with pytest.raises(ZeroDivisionError):
        started(pull(numbers(2, lambda: 1 / 0))).close()
    started(pull(numbers(2, lambda: 1 / 0)))
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError]


def test_close_drops_what_is_buffered(pull):
    g = started(pull(numbers(100)))
    g.close()
    assert list(g) == []


def test_sending_a_value_is_refused_and_harmless(pull):
    g = started(pull(numbers(3)))
    with pytest.raises(CoroutineError, match="prefetch=0"):
        g.send(1)
    assert list(g) == [1, 2]


def test_item_reply_and_stop_apply(pull, thread):
    def push(emit):
        count = 0
        while emit(count, 2):
            count += 1
        return count

    g = pull(push, item=pow, reply=True, stop=False)
    assert [next(g) for _ in range(3)] == [0, 1, 4]
    assert g.close() in (range(2, 8) if thread else [3])


def test_emit_works_through_nested_generators(pull):
    assert list(pull(lambda emit: list(Generator(lambda: [emit(i, i) for i in range(9)])))) == [
        (i, i) for i in range(9)
    ]


def test_a_throw_that_is_caught_keeps_the_buffer_and_one_that_is_not_drops_it(pull, thread):
    def careful(emit):
        try:
            numbers(100)(emit)
        except KeyError:
            emit("caught")

    g = started(pull(careful))
    *before, last = g.throw(KeyError), *g
    assert (before, last) == ([1, 2, 3, 4, 5][: len(before) if thread else 3], "caught")
    for count in (2, 100):
        g = started(pull(numbers(count)))
        with pytest.raises(KeyError):
            g.throw(KeyError)
        assert list(g) == []


def test_misuse_adds_nothing_to_the_buffer(pull):
    def push(emit):
        emit(emit)
        with no_yield(), pytest.raises(CoroutineError):
            emit("barred")
        with pytest.raises(ValueError, match="already executing"):
            next(g)
        numbers(4)(emit)

    g = pull(push)
    emit = next(g)
    with pytest.raises(CoroutineError):
        emit("outside")
    assert items_before(CoroutineError, "no_yield", g) == [0, 1, 2, 3]


def test_an_exit_does_not_wait_behind_a_batch():
    g = stackful.pull(numbers(2, sys.exit), prefetch=4)
    with pytest.raises(SystemExit):
        next(g)
    assert list(g) == [0, 1]


def test_a_yield_that_ignores_the_close_is_noticed_though_the_batch_has_room(thread):
    def stubborn():
        try:
            while True:
                yield_()
        finally:
            yield_()

    with started(Generator(stubborn, prefetch=4, thread=thread)) as g:
        with pytest.raises(RuntimeError, match="ignored GeneratorExit"):
            g.close()
        assert g.gi_suspended


def test_inspect_agrees_with_done(pull):
    g = pull(numbers(2))
    states = [inspect.getgeneratorstate(g)]
    for _ in range(3):
        next(g, None)
        states.append(inspect.getgeneratorstate(g))
        assert g.done is (g.gi_frame is None) is ("done" in repr(g))
    assert states == ["GEN_CREATED", "GEN_SUSPENDED", "GEN_SUSPENDED", "GEN_CLOSED"]


@pytest.mark.parametrize("end", ["next", "close"])
def test_a_late_callback_counts_until_the_end_has_been_taken(end):
    g = stackful.pull(lambda emit: emit(emit), prefetch=4)
    emit = next(g)
    on_thread(swallowed, emit)
    with pytest.raises(CoroutineError, match="has finished"):
        list(g) if end == "next" else g.close()
    on_thread(swallowed, emit)
    assert (list(g), g.close()) == ([], None)


def swallowed(emit):
    with suppress(CoroutineError):
        emit("late")
