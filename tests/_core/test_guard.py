"""Native code that is not re-entrant, with SciPy's QUADPACK and MINPACK for the real thing."""

import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    accelerated,
    deep,
    pull,
    tasks,
    transfer,
    yield_,
    yield_from,
)
from tests.support import in_task, need, on_thread, started

integrate, optimize = need("scipy.integrate"), need("scipy.optimize")
pytestmark = [
    pytest.mark.neighbour,
    pytest.mark.skipif(not accelerated, reason="only the C twin sees native frames"),
]

POINTS = 21  # at which QUADPACK looks at a polynomial


def area(callback, height=1):
    return round(integrate.quad(lambda x: (callback(x), height)[1], 0, 1)[0])


def run(log=None, name=None):
    def push(emit):
        try:
            return area(emit, 2)
        finally:
            if log is not None:
                log.append(name)

    return started(pull(push))


def test_the_older_of_two_runs_is_refused_and_unharmed():
    older, newer = run(), run()
    for misuse in (older.__next__, older.close, lambda: older.throw(KeyError)):
        with pytest.raises(CoroutineError, match=r"QUADPACK.*newer one first.*thread=True"):
            misuse()
    assert (len(list(newer)), len(list(older))) == (POINTS - 1, POINTS - 1)
    assert (newer.result(), older.result()) == (2, 2)


def test_runs_may_nest_in_the_consumer_and_in_a_callback():
    assert len([(a, b) for a in pull(area) for b in pull(area)]) == POINTS**2
    within = pull(lambda emit: area(lambda x: [emit(x, y) for y in pull(area)]))
    assert len(list(within)) == POINTS**2


def test_a_run_that_has_left_the_library_holds_nobody_up():
    older = run()
    with Generator(lambda: (area(yield_), yield_("outside"), yield_("still"))) as newer:
        assert "outside" in newer
        assert (len(list(older)), next(newer)) == (POINTS - 1, "still")


def test_a_newer_run_cannot_resume_an_older_one_from_its_callback():
    with run() as older, pytest.raises(CoroutineError, match="QUADPACK"):
        next(Generator(area, lambda x: next(older)))


@pytest.mark.parametrize(
    "hold",
    [
        lambda: Generator(lambda: yield_from(Generator(area, yield_))),
        lambda: pull(lambda emit: next(Generator(area, emit))),
        lambda: pull(lambda emit: area(lambda x: next(Generator(emit, x), None))),
        lambda: pull(area, prefetch=1),
    ],
    ids=["forwarded", "held inside", "held outside", "prefetching"],
)
def test_a_run_is_noticed_anywhere_in_a_held_chain(hold):
    with started(hold()) as older:
        next(older)
        with run(), pytest.raises(CoroutineError, match="QUADPACK"):
            next(older)
        assert isinstance(next(older), float)


def test_a_transfer_out_of_turn_is_refused():
    older = started(Coroutine(area, yield_))
    with older, run(), pytest.raises(CoroutineError, match="QUADPACK"):
        Coroutine(transfer, older).resume()


def test_a_drop_waits_its_turn():
    log = []
    runs = [run(log, name) for name in "abc"]
    del runs[:2]
    assert (log, list(Generator(yield_, 1))) == ([], [1])
    list(runs[0])
    assert log == ["c", "b", "a"]


def test_the_end_of_a_thread_closes_runs_newest_first_whenever_they_started():
    def late():
        try:
            yield_()
            area(yield_)
        finally:
            log.append("newer")

    def work():
        first = started(Generator(late))
        return run(log, "older"), started(first)

    log = []
    assert ([each.done for each in on_thread(work)], log) == ([True, True], ["newer", "older"])


def test_different_libraries_and_re_entrant_ones_take_turns_freely():
    def solver(solve, *args):
        return pull(lambda emit: solve(lambda x: (emit(), x - 1)[1], *args))

    runs = [pull(area), solver(optimize.fsolve, 0), *(solver(optimize.brentq, 0, 3) for _ in "ab")]
    assert len(list(zip(*runs, strict=False))) >= 3
    for each in runs:
        each.close()


@in_task
def test_one_task_at_a_time_may_wait_inside_a_library():
    def waits():
        return area(lambda x: tasks.sleep(1))

    def refused():
        with pytest.raises(CoroutineError, match=r"QUADPACK.*Lock"):
            waits()
        return area(int)

    def locked():
        with lock:
            return waits()

    lock = tasks.Lock()
    assert tasks.gather(waits, refused) == tasks.gather(locked, locked) == [1, 1]


@in_task
def test_no_task_may_wait_while_its_newer_run_is_in_the_way_of_a_waiting_one():
    def consumer():
        with run(), pytest.raises(CoroutineError, match=r"QUADPACK.*Lock"):
            tasks.sleep(2)
        tasks.sleep(2)
        return len(list(pull(area)))

    assert tasks.gather(lambda: area(lambda x: tasks.sleep(1)), consumer) == [1, POINTS]


def test_a_library_that_cannot_nest_refuses_the_second_run_and_then_the_first():
    def decay(emit):
        return integrate.odeint(lambda y, t: (emit(), -y)[1], 1.0, [0, 1])[-1, 0]

    with started(Generator(yield_from, Generator(decay, yield_))) as first:
        with pytest.raises(CoroutineError, match=r"ODEPACK.*thread=True"):
            next(pull(decay))
        for spoilt in first, first.gi_yieldfrom:
            with pytest.raises(CoroutineError, match=r"ODEPACK has spoilt.*thread=True"):
                next(spoilt)
    assert list(alone := pull(decay)) and alone.result() == pytest.approx(0.3679, abs=1e-4)


@pytest.mark.parametrize("inside", [0, 1000, 2000])
def test_a_run_is_seen_on_any_stack_of_a_deep_recursion(inside):
    @deep
    def down(n):
        if n == inside:
            return area(lambda x: down(n - 1))
        return down(n - 1) if n >= 0 else yield_()

    older = started(Generator(down, 2000))
    with older, run(), pytest.raises(CoroutineError, match="QUADPACK"):
        next(older)
