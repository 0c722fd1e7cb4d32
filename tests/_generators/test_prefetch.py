import sys
from functools import partial

import pytest

import stackful
from stackful import CoroutineError, Generator, no_yield, yield_
from tests.support import items_before, on_thread, run_script, started, unix_only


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


def test_the_producer_runs_at_most_n_ahead(pull):
    log = []
    g = pull(numbers(100, log=log))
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


def test_item_reply_and_stop_apply(pull):
    def push(emit):
        count = 0
        while emit(count, 2):
            count += 1
        return count

    g = pull(push, item=pow, reply=True, stop=False)
    assert ([next(g) for _ in range(3)], g.close()) == ([0, 1, 4], 3)


def test_emit_works_through_nested_generators(pull):
    assert list(pull(lambda emit: list(Generator(lambda: [emit(i, i) for i in range(9)])))) == [
        (i, i) for i in range(9)
    ]


def test_a_throw_that_is_caught_keeps_the_buffer_and_one_that_is_not_drops_it(pull):
    def careful(emit):
        try:
            numbers(100)(emit)
        except KeyError:
            emit("caught")

    g = started(pull(careful))
    assert [g.throw(KeyError), *g] == [1, 2, 3, "caught"]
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


def test_an_exit_does_not_wait_behind_the_items(pull):
    g = pull(numbers(2, sys.exit))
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


def test_an_error_outlasts_another_threads_finding_that_the_producer_has_ended():
    def let_another_thread_in(frame, event, arg):
        if frame.f_code.co_name == "_settle":
            sys.setprofile(None)
            on_thread(g._resume)

    g = stackful.pull(numbers(2, lambda: 1 / 0), prefetch=4, thread=True)
    sys.setprofile(let_another_thread_in)
    try:
        assert items_before(ZeroDivisionError, "by zero", g) == [0, 1]
        assert sys.getprofile() is None
    finally:
        sys.setprofile(None)


def test_no_item_is_lost_that_is_made_while_another_thread_takes_the_batch():
    """Without the GIL, one consumer can resume the producer between any two steps of another."""

    class Batch(list):
        def __getitem__(self, part):
            taken = super().__getitem__(part)
            if 0 in taken:
                on_thread(g._resume)
            return taken

    g = stackful.pull(numbers(7), prefetch=4, thread=True)
    g._items = g._fiber.batch = Batch()
    assert list(g) == list(range(7))


@unix_only("fork")
def test_a_child_can_prefetch_though_another_thread_was_taking_a_batch_at_the_fork():
    assert run_script("""
        import os, signal, threading, warnings
        from stackful import pull
        warnings.simplefilter("ignore")  # forking beside threads
        class Batch(list):
            def __getitem__(self, part):
                taking.set(), forked.wait()
                return super().__getitem__(part)
        def take():
            g = pull(lambda emit: emit(1), prefetch=2)
            g._items = g._fiber.batch = Batch()
            list(g)
        taking, forked = threading.Event(), threading.Event()
        threading.Thread(target=take).start()
        taking.wait()
        if not (child := os.fork()):
            signal.alarm(30)
            os._exit(sum(pull(lambda emit: emit(7), prefetch=2)))
        forked.set()
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """) == ["7"]
