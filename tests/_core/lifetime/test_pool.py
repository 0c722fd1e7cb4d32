"""Depth, and the reuse of greenlets."""

import contextvars
import ctypes
import gc
import sys
import weakref
from unittest import mock

import greenlet
import pytest

from stackful import Coroutine, Generator, accelerated, tasks, transfer, yield_
from stackful._core import running
from stackful._core.lifetime.pool import MAX_IDLE, Pool
from stackful._core.twins.table import Table
from tests.support import SEES_STACKS, counting, on_thread, run_script, started

CHAIN = """
    import sys, threading
    from stackful import *
    closed, errors = [], []
    sys.unraisablehook = lambda report: errors.append(report.exc_type)

    def link(n, fail):
        try:
            if n == 1:
                yield_("bottom")
            else:
                for value in Generator(link, n - 1, fail):
                    yield_(value)
        finally:
            closed.append(n)
            if fail:
                raise KeyError

    def main():
        g = Generator(link, 10_000, {fail})
        print(next(g))
        del g
        print(sorted(closed) == list(range(1, 10_001)), len(errors))
        try:
            next(Generator(link, 10_001, False))
        except RecursionError as error:
            print("10,000" in str(error))

    threading.stack_size(512 * 1024)
    worker = threading.Thread(target=main)
    (worker.start(), worker.join()) if {small} else main()
"""


@pytest.mark.parametrize(
    ("small", "fail"),
    [
        pytest.param(True, True, id="512 KB stack, failing finally"),
        pytest.param(True, False, id="512 KB stack", marks=pytest.mark.stress),
        pytest.param(False, True, id="failing finally", marks=pytest.mark.stress),
        pytest.param(False, False, id="clean", marks=pytest.mark.stress),
    ],
)
def test_a_chain_of_10_000_runs_and_closes_and_one_more_is_refused(small, fail):
    lines = run_script(CHAIN.format(small=small, fail=fail))
    assert lines == ["bottom", f"True {10_000 * fail}", "True"]


def test_the_limit_holds_for_a_chain_of_coroutines_that_were_started_apart():
    def link():
        following = yield_()
        return following[0].resume(following[1]) if following else "bottom"

    links = [started(Coroutine(link)) for _ in range(10_001)]
    rest = None
    for co in links:
        rest = (co, rest)
    with pytest.raises(RecursionError):
        rest[0].resume(rest[1])
    assert links[0].resume() == "bottom"


def test_endless_recursion_through_new_coroutines_is_a_recursion_error():
    assert run_script("""
        from stackful import *
        def endless():
            Coroutine(endless).resume()
        try:
            endless()
        except RecursionError:
            print("refused")
        print(list(Generator(yield_, 1)))
    """) == ["refused", "[1]"]


def headroom():
    try:
        return headroom() + 1
    except RecursionError:
        return 0


def at_depth(depth, fn):
    return at_depth(depth - 1, fn) if depth else fn()


def nested(depth):
    return at_depth(50, Coroutine(nested, depth - 1).resume) if depth else headroom()


# Python code cannot give back the frames that the library itself spends.
SLACK = 0 if SEES_STACKS else 12


def test_nesting_uses_no_recursion_budget():
    assert on_thread(lambda: nested(100) - at_depth(50, headroom)) >= -SLACK


def test_a_first_use_from_deep_in_the_stack_costs_later_bodies_nothing():
    def program():
        deep = at_depth(sys.getrecursionlimit() - 100, lambda: started(Generator(yield_)))
        at_depth(sys.getrecursionlimit() - 100, Coroutine(int).resume)
        first = Coroutine(headroom).resume()
        deep.close()
        return min(first, Coroutine(headroom).resume()) - headroom()

    assert on_thread(program) >= -SLACK


def which_stack():
    return id(greenlet.getcurrent())


@pytest.mark.untraced
def test_greenlets_are_reused_and_the_pool_is_bounded():
    def program():
        *_, first, second = (Coroutine(which_stack).resume() for _ in range(3))
        many = [Coroutine(lambda: yield_(which_stack())) for _ in range(MAX_IDLE * 3)]
        used = {co.resume() for co in many}
        del many
        stacks = [each for each in gc.get_objects() if id(each) in used]
        stacks = [each for each in stacks if isinstance(each, greenlet.greenlet)]
        return first == second, sum(map(bool, stacks)), stacks

    reused, alive, stacks = on_thread(program)
    assert (reused, any(stacks)) == (True, False)
    assert MAX_IDLE // 2 < alive <= MAX_IDLE  # the rest were made ahead, and never used


@pytest.mark.untraced
def test_the_stacks_of_a_burst_of_tasks_serve_the_next_and_are_then_freed():
    def burst():
        with tasks.nursery() as n:
            begun = [n.start_soon(waits) for _ in range(MAX_IDLE * 8)]
        return {task.result() for task in begun}

    def waits():
        tasks.checkpoint()
        return which_stack()

    def program():
        idle, first, second = running().thread.pool.idle, burst(), burst()
        for _ in range(MAX_IDLE):
            tasks.gather(int)
        return len(first & second), len(idle)

    reused, left = on_thread(program)
    assert (reused > MAX_IDLE * 2, left) == (True, MAX_IDLE)


@pytest.mark.parametrize("when", ["between bodies", "inside a body", "under a suspended body"])
def test_a_raised_recursion_limit_may_be_put_back(when):
    if when != "between bodies" and not SEES_STACKS:
        pytest.skip("needs the C extension, to reset the depth that a greenlet inherits")
    assert run_script(f"""
        import sys
        from stackful import Coroutine, Generator, yield_
        def body():
            yield_()
            sys.setrecursionlimit(1000)
            return list(Generator(lambda: yield_(1) or "a result"))
        def descend(n):
            return descend(n - 1) if n else (co.resume(), list(Generator(yield_, 1)))
        sys.setrecursionlimit(10_000)
        co = Coroutine(body if {when != "between bodies"} else int)
        descend(2000)
        if {when != "inside a body"}:
            sys.setrecursionlimit(1000)
        print(list(Generator(yield_, 1)) if co.done else co.resume(), sys.getrecursionlimit())
    """) == ["[1] 1000"]


def nest(levels):
    return [which_stack(), *Coroutine(nest, levels - 1).resume()] if levels else []


def fail_inside():
    with pytest.raises(KeyError):
        Coroutine(lambda: Coroutine({}.pop, 0).resume()).resume()


def swap():
    first = started(Coroutine(lambda: (yield_(), transfer(second))))
    second = Coroutine(int)
    first.resume(), first.resume()


@pytest.mark.untraced
@pytest.mark.parametrize(
    "work",
    [
        lambda: nest(5),
        lambda: Coroutine(started, Generator(yield_)).resume().close(),
        lambda: Coroutine(swap).resume(),
        lambda: tasks.gather(*[tasks.checkpoint] * 5),
        fail_inside,
    ],
    ids=["nested", "outliving its resumer", "transfers", "tasks", "an error"],
)
def test_our_own_references_keep_no_stack_from_reuse(work):
    def program():
        for _ in range(3):
            work()
        with mock.patch.object(Pool, "start_stacks", side_effect=AssertionError):
            for _ in range(20):
                work()
        return True

    assert on_thread(program)


RUNS = {
    "coroutines": lambda *fns: [Coroutine(fn).resume() for fn in fns],
    "tasks": tasks.gather,
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_greenlet_that_someone_has_kept_is_never_reused(run):
    def claim():
        kept.append(greenlet.getcurrent())

    kept = []
    run(*[claim] * 6)
    assert (len(set(kept)), [each.dead for each in kept]) == (6, [True] * 6)


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_a_parent_that_a_body_has_set_does_not_carry_over(run):
    def adopt():
        greenlet.getcurrent().parent = stranger

    stranger = greenlet.greenlet(int)
    assert run(adopt, lambda: greenlet.getcurrent().parent is stranger) == [None, False]


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_an_exception_that_c_code_left_as_handled_does_not_carry_over(run):
    class Old(Exception):
        pass

    def leave():
        left.append(weakref.ref(error := Old()))
        ctypes.pythonapi.PyErr_SetHandledException(ctypes.py_object(error))

    left = []
    assert run(leave, sys.exception, sys.exception) == [None] * 3
    gc.collect()
    assert left[0]() is None


def test_a_pooled_greenlet_carries_nothing_over():
    var = contextvars.ContextVar("var", default="clean")

    def dirty(mark):
        var.set("dirty")
        if mark:
            greenlet.getcurrent().mark = 1
        try:
            raise KeyError
        except KeyError:
            yield_()

    def look():
        return var.get(), sys.exception(), hasattr(greenlet.getcurrent(), "mark")

    for mark in (False, True):
        contextvars.Context().run(started, Coroutine(dirty, mark)).close()
        assert Coroutine(look).resume() == ("clean", None, False)


def test_a_body_may_end_under_a_greenlet_that_it_made():
    def body():
        greenlet.getcurrent().mark = 1  # so that its stack would not be kept
        return yield_(greenlet.greenlet(lambda: main.switch(co.resume("ended"))))

    main, co = greenlet.getcurrent(), Coroutine(body)
    assert co.resume().switch() == "ended"


def test_a_greenlet_that_outlives_the_body_that_made_it_harms_no_later_one():
    def program():
        assert Coroutine(greenlet.greenlet, lambda: 42).resume().switch() == 42
        with pytest.raises(ZeroDivisionError):
            Coroutine(greenlet.greenlet, lambda: 1 / 0).resume().switch()
        made = at_depth(50, Coroutine(greenlet.greenlet, list).resume)
        return made.switch(Generator(yield_, 1)), list(Generator(yield_, 2))

    assert on_thread(program) == ([1], [2])


def test_a_first_use_at_the_recursion_limit_is_an_error_and_not_a_hang():
    def program(depth):
        try:
            return at_depth(depth, lambda: list(Generator(yield_, 1)))
        except RecursionError:
            return list(Generator(yield_, 2))

    limit = sys.getrecursionlimit()
    assert {on_thread(program, depth)[0] for depth in range(limit - 60, limit)} == {1, 2}


@pytest.mark.skipif(not SEES_STACKS, reason="only the C twin can give frames back")
def test_a_threads_first_generator_has_the_whole_limit_though_it_starts_deep():
    first = on_thread(at_depth, 700, lambda: Coroutine(headroom).resume())
    assert first > sys.getrecursionlimit() - 10


@pytest.mark.skipif(
    not accelerated or Table.READS_TARGET, reason="only the C twin lets go, where greenlet allows"
)
@pytest.mark.parametrize("idle", [True, False], ids=["an idle stack", "a new stack"])
def test_a_parked_body_does_not_keep_the_greenlet_that_resumed_it(idle):
    def handle_request():
        greenlet.getcurrent().rows = started(Generator(counting, log))

    log = []
    with started(Generator(yield_)):  # which keeps its launcher
        list(Generator(yield_))
        idle or running().thread.pool.clear()
        greenlet.greenlet(handle_request).switch()
    assert log == ["closed"]
