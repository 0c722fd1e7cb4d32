from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import pytest

from stackful import CoroutineError, go, no_yield, tasks
from stackful.go import ErrCanceled


@pytest.fixture
def iter_pull(thread):
    return partial(go.iter_pull, thread=thread)


@pytest.fixture
def coro_new(thread):
    return partial(go.coro_new, thread=thread)


def count(n, log):
    def seq(yield_):
        log.append("began")
        for i in range(n):
            if not yield_(i):
                log.append("stopped")
                return
        log.append("ended")

    return seq


def test_pull_runs_nothing_until_next_even_for_a_nil_seq(iter_pull):
    next_, _ = iter_pull(None)
    with pytest.raises(TypeError):
        next_()


def test_next_gives_values_and_then_false_for_ever(iter_pull):
    log = []
    next_, stop = iter_pull(count(2, log))
    assert ([next_(), next_()], log) == ([(0, True), (1, True)], ["began"])
    assert [next_(), next_(), stop(), next_()] == [
        (None, False),
        (None, False),
        None,
        (None, False),
    ]
    assert log == ["began", "ended"]


def test_pull2_gives_pairs(thread):
    next_, _ = go.iter_pull2(lambda yield_: yield_("k", None), thread=thread)
    assert [next_(), next_()] == [("k", None, True), (None, None, False)]


def test_stop_before_next_never_calls_seq(iter_pull):
    log = []
    next_, stop = iter_pull(count(2, log))
    assert (stop(), next_(), log) == (None, (None, False), [])


def test_stop_makes_the_pending_yield_return_false(iter_pull):
    log = []
    next_, stop = iter_pull(count(2, log))
    next_()
    assert (stop(), stop(), next_(), log) == (None, None, (None, False), ["began", "stopped"])


def test_a_drop_stops_it(iter_pull, no_gc):
    log = []
    iter_pull(count(2, log))[0]()
    assert log == ["began", "stopped"]


@pytest.mark.parametrize("end", ["stop", "next"])
def test_a_yield_after_stop_or_the_end_returns_false(iter_pull, end):
    answers = []
    next_, stop = iter_pull(lambda yield_: yield_(yield_) or answers.append(yield_("lost")))
    saved, _ = next_()
    stop() if end == "stop" else next_()
    assert (saved("lost"), answers) == (False, [False] * (end == "stop"))


@pytest.mark.parametrize("name", ["iter.Pull", "iter.Pull2"])
def test_calls_out_of_order_are_refused_and_iteration_goes_on(thread, name):
    pull, values = (go.iter_pull, (1,)) if name == "iter.Pull" else (go.iter_pull2, (1, 2))
    saved = []

    def seq(yield_):
        for misuse in (next_, stop):
            with pytest.raises(CoroutineError, match=f"{name}: next called again before yield"):
                misuse()
        saved.append(yield_)
        yield_(*values)
        yield_(*values)

    next_, stop = pull(seq, thread=thread)
    assert next_() == (*values, True)
    with pytest.raises(CoroutineError, match=f"{name}: yield called again before next"):
        saved[0](*values)
    assert (next_(), stop()) == ((*values, True), None)


def test_next_and_stop_from_clean_up_during_stop_do_nothing(iter_pull):
    seen = []
    next_, stop = iter_pull(lambda yield_: yield_(1) or seen.extend([next_(), stop()]))
    next_(), stop()
    assert seen == [(None, False), None]


@pytest.mark.parametrize("panic", [KeyError(), StopIteration(), SystemExit()], ids=repr)
@pytest.mark.parametrize("during", ["next", "stop"])
def test_a_panic_comes_out_once(iter_pull, panic, during):
    def seq(yield_):
        yield_(1)
        raise panic

    next_, stop = iter_pull(seq)
    next_()
    with pytest.raises(type(panic)) as caught:
        next_() if during == "next" else stop()
    assert (caught.value is panic, stop(), next_()) == (True, None, (None, False))


def test_a_yield_belongs_to_its_own_pull(iter_pull):
    def outer(yield_):
        inner_next, _ = iter_pull(lambda inner: yield_("from inside") and inner("inner"))
        yield_(inner_next())

    next_, stop = iter_pull(outer)
    assert [next_(), next_(), stop()] == [("from inside", True), (("inner", True), True), None]


def test_coro_passes_values_both_ways(coro_new):
    resume, cancel = coro_new(lambda first, yield_: (first, yield_(first + 1)))
    assert [resume(1), resume(5), resume(6)] == [(2, True), ((1, 5), False), (None, False)]
    assert cancel() is None


def test_a_coros_panic_comes_out_of_resume(coro_new):
    resume, _ = coro_new(lambda first, yield_: 1 / first)
    with pytest.raises(ZeroDivisionError):
        resume(0)
    assert resume(1) == (None, False)


def test_cancel_before_the_start_never_runs_f(coro_new):
    log = []
    resume, cancel = coro_new(lambda first, yield_: log.append(first))
    assert (cancel(), resume(1), log) == (None, (None, False), [])


def canceled(coro_new, then):
    def f(first, yield_):
        try:
            yield_(first)
        except ErrCanceled as error:
            assert (str(error), isinstance(error, GeneratorExit)) == ("coroutine canceled", True)
            return then(error, yield_)

    resume, cancel = coro_new(f)
    resume(None)
    assert cancel() is None
    return resume


def panic(error):
    raise error


def test_cancel_swallows_only_its_own_error(coro_new):
    assert canceled(coro_new, lambda error, yield_: panic(error))(1) == (None, False)
    for other in (ErrCanceled, KeyError):
        with pytest.raises(other):
            canceled(coro_new, lambda error, yield_, other=other: panic(other()))


def test_a_coro_that_recovers_may_return_or_yield(coro_new):
    assert canceled(coro_new, lambda error, yield_: "lost")(1) == (None, False)
    assert canceled(coro_new, lambda error, yield_: yield_("lost"))(1) == (1, False)


def test_resume_from_inside_is_an_error_not_a_deadlock(coro_new):
    resume, _ = coro_new(lambda first, yield_: resume(1))
    with pytest.raises(CoroutineError, match="already on a chain"):
        resume(0)


def test_concurrent_resumes_queue():
    def double(value, yield_):
        while True:
            value = yield_(value * 2)

    resume, cancel = go.coro_new(double, thread=True)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(resume, range(300))) == [(i * 2, True) for i in range(300)]
    cancel()


def test_a_yield_that_is_barred_says_why_and_the_iterator_goes_on():
    def seq(yield_):
        with no_yield(), pytest.raises(CoroutineError, match=r"^cannot yield: .*no_yield"):
            yield_(1)
        yield_(2)

    next_, _ = go.iter_pull(seq)
    assert [next_(), next_()] == [(2, True), (None, False)]


def test_with_a_thread_a_task_of_seq_may_yield():
    def seq(yield_):
        log.extend(tasks.gather(partial(yield_, 1), partial(yield_, 2), partial(yield_, 3)))

    log = []
    next_, stop = go.iter_pull(seq, thread=True)
    assert tasks.run(lambda: (next_(), next_(), stop())) == ((1, True), (2, True), None)
    assert log == [True, False, False]


def rows(log):
    def seq(yield_):
        try:
            log.append(yield_(0, "0") and yield_(1, "1") and yield_(2, "2"))
        except BaseException as error:
            log.append(error)
            raise

    return seq


def test_a_range_runs_to_its_end_or_hears_false_at_a_break():
    log = []
    with go.range_over(rows(log)) as pairs:
        assert list(pairs) == [(0, "0"), (1, "1"), (2, "2")]
    with go.range_over(rows(log)) as pairs:
        next(pairs)
    with go.range_over(rows(log)):
        pass
    assert log == [True, False]


@pytest.mark.parametrize("kind", [KeyError, StopIteration, KeyboardInterrupt, GeneratorExit])
def test_an_error_in_the_loop_unwinds_seq_and_goes_on(kind):
    log, error = [], kind()
    with pytest.raises(kind) as caught, go.range_over(rows(log)) as pairs:
        for _ in pairs:
            raise error
    assert (log, caught.value, len(caught.traceback)) == ([error], error, 1)


def test_seq_cannot_swallow_the_error_of_the_loop_but_may_replace_it():
    def seq(replacement, yield_):
        try:
            yield_()
        except KeyError:
            if replacement:
                raise replacement from None

    for replacement in None, ValueError:
        with pytest.raises(replacement or KeyError), go.range_over(partial(seq, replacement)) as it:
            {}[next(it)]


@pytest.mark.parametrize("swallows", [False, True])
def test_a_yield_after_false_is_an_error(swallows):
    def careless(yield_):
        yield_(1)
        with suppress(CoroutineError if swallows else ()):
            yield_(2)

    message = "continued iteration after function for loop body returned false"
    with pytest.raises(CoroutineError, match=message), go.range_over(careless) as numbers:
        next(numbers)


def test_a_range_needs_its_with_block():
    with pytest.raises(TypeError, match="with range_over"):
        iter(go.range_over(rows([])))
