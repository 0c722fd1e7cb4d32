import math
import time

import pytest

from stackful import CoroutineError, Generator, Scope, no_yield, tasks, yield_
from stackful.tasks import Cancelled, CancelScope, current_time, move_on_after, sleep
from tests.support import after_sleep, in_task, kinds, on_thread, run_script, sleeper, started


@in_task
def test_cancellation_is_level_triggered():
    with CancelScope() as scope:
        scope.cancel("why")
        for wait in (tasks.checkpoint, lambda: sleep(1), tasks.Channel(1).receive):
            with pytest.raises(Cancelled):
                wait()
        assert repr(scope) == "<CancelScope open, cancelled, 'why'>"
    assert (scope.cancel_called, scope.cancelled_caught, current_time()) == (True, False, 0)


def test_users_cannot_make_a_cancelled():
    with pytest.raises(TypeError, match="call cancel"):
        Cancelled()


@in_task
def test_the_outermost_visible_cancelled_scope_absorbs():
    with CancelScope() as outer, CancelScope() as inner:
        inner.cancel()
        try:
            sleep(1)
        finally:
            outer.cancel()
    assert (outer.cancelled_caught, inner.cancelled_caught) == (True, False)


@in_task
def test_a_shield_hides_outer_cancellation_but_not_its_own_deadline():
    with move_on_after(1) as outer:
        with move_on_after(5, shield=True) as inner:
            sleep(math.inf)
        assert (current_time(), inner.cancelled_caught, inner.shield) == (5, True, True)
        sleep(1)
    assert (current_time(), outer.cancelled_caught) == (5, True)


@in_task
def test_a_scope_that_raises_its_shield_while_unwinding_does_not_absorb():
    with CancelScope() as outer, CancelScope() as inner:
        outer.cancel()
        try:
            sleep(1)
        finally:
            inner.shield = True
    assert (outer.cancelled_caught, inner.cancelled_caught) == (True, False)


@in_task
def test_a_time_out_starts_at_entry_and_a_cancel_may_come_before_it():
    scope, early = move_on_after(2), CancelScope()
    sleep(5)
    assert scope.deadline == 7
    early.cancel()
    with scope:
        sleep(10)
    with early:
        sleep(10)
    assert current_time() == 7


@in_task
def test_a_deadline_may_move_until_it_has_fired():
    with tasks.move_on_at(1) as scope:
        scope.deadline += 2
        sleep(10)
    assert current_time() == 3
    with move_on_after(10) as scope:
        scope.deadline = 0
        scope.deadline = math.inf
        sleep(1)
    assert (current_time(), scope.cancelled_caught) == (3, True)


def test_reading_cancel_called_notices_the_deadline():
    with move_on_after(0.001) as scope:
        time.sleep(0.005)
        assert scope.cancel_called


@in_task
def test_fail_after_raises_exactly_when_it_absorbed():
    with pytest.raises(TimeoutError), tasks.fail_at(1):
        sleep(2)
    with pytest.raises(TimeoutError), tasks.fail_after(9) as scope:
        scope.cancel()
        sleep(1)
    with tasks.fail_after(0) as scope:
        pass
    assert scope.cancel_called


@in_task
def test_cancelled_is_stripped_from_a_group_and_the_rest_goes_on():
    with pytest.raises(ExceptionGroup) as caught, move_on_after(1), Scope() as cleanups:
        cleanups.defer(lambda: 1 / 0)
        sleep(2)
    assert kinds(caught.value) == [ZeroDivisionError]


@pytest.mark.parametrize("bad", [math.nan, -1])
@pytest.mark.parametrize("fn", [move_on_after, tasks.fail_after, sleep, tasks.after, tasks.tick])
def test_a_bad_duration_is_refused(fn, bad):
    with pytest.raises(ValueError, match="0 or more seconds"):
        fn(bad)


def test_a_bad_deadline_is_refused():
    with pytest.raises(ValueError, match="a deadline"):
        CancelScope(deadline=math.nan)
    with pytest.raises(TypeError, match="number of seconds"):
        move_on_after(None)


@in_task
def test_a_scope_is_entered_once_and_left_once_by_its_own_task():
    with CancelScope() as scope:
        with pytest.raises(CoroutineError, match="only once"):
            scope.__enter__()
        with pytest.raises(ExceptionGroup) as caught:
            tasks.gather(lambda: scope.__exit__(None, None, None))
        assert "that entered it" in str(caught.value.exceptions[0])
        for misuse in (scope.cancel, lambda: setattr(scope, "shield", True)):
            with pytest.raises(CoroutineError, match="another"):
                on_thread(misuse)
    with pytest.raises(CoroutineError, match="not open"):
        scope.__exit__(None, None, None)


@in_task
def test_misnesting_cancels_the_inner_part_whose_own_exit_is_quiet():
    log, inner = [], tasks.nursery()
    with pytest.raises(CoroutineError, match="still open") as caught, CancelScope():
        inner.__enter__().start_soon(sleeper, log)
        raise KeyError
    sleep(1)
    assert (log, type(caught.value.__context__)) == (["unwound"], KeyError)
    assert not inner.__exit__(None, None, None)


def test_a_task_that_ends_inside_a_scope_fails_and_its_orphans_are_unwound(unraisable):
    def orphan():
        try:
            sleep(math.inf)
        finally:
            with CancelScope(shield=True):
                sleep(0.01)
            raise KeyError

    with pytest.raises(CoroutineError, match="ended while"):
        tasks.run(lambda: tasks.nursery().__enter__().start_soon(orphan))
    assert [report.exc_type for report in unraisable] == [KeyError]


def timed_values():
    with move_on_after(5):
        while True:
            yield_(after_sleep(1, "value"))
    yield_("timed out")


@in_task
def test_a_suspended_generators_scope_does_not_touch_its_resumer():
    g = started(Generator(timed_values))
    sleep(100)
    assert (next(g), current_time()) == ("timed out", 101)


@in_task
def test_the_resumers_scopes_apply_while_it_runs_and_cancellation_ends_it():
    g = started(Generator(timed_values))
    with move_on_after(0.5) as scope:
        next(g)
    assert (scope.cancelled_caught, g.done) == (True, True)


@in_task
def test_a_generator_takes_its_scope_from_task_to_task():
    g = Generator(timed_values)
    assert [tasks.gather(g.__next__)[0] for _ in range(5)] == ["value"] * 4 + ["timed out"]


def test_a_scope_opened_in_plain_code_keeps_its_deadline_in_a_later_loop():
    def body():
        with CancelScope() as scope:
            sleep(0.001)
            scope.deadline = tasks.current_time() + 0.05  # the first loop has the timer
            yield_()
            sleep(60)
        yield_("timed out")

    g = started(Generator(body))
    with pytest.raises(CoroutineError, match="no loop"):
        sleep(0)
    assert tasks.run(next, g) == "timed out"


@in_task
def test_no_yield_refuses_a_wait_and_nothing_is_left_behind():
    channel = tasks.Channel(100)
    with no_yield():
        for _ in range(100):
            channel.send(1)
        for wait in (tasks.checkpoint, lambda: channel.send(2), lambda: tasks.gather(int)):
            with pytest.raises(CoroutineError, match="no_yield"):
                wait()
    channel.close()
    assert (list(channel), sleep(1), current_time()) == ([1] * 100, None, 1)


@pytest.mark.untraced
@pytest.mark.parametrize("count", [50_000, pytest.param(1_000_000, marks=pytest.mark.stress)])
def test_time_outs_that_never_fire_leave_memory_flat(count):
    assert run_script(f"""
        import sys
        from stackful import tasks
        def churn(count):
            event = tasks.Event()
            event.set()
            for _ in range(count):
                with tasks.move_on_after(3600):
                    event.wait()
            return sys.getallocatedblocks()
        def main():
            with tasks.move_on_after(1000):
                return -churn(1000) + churn({count})
        print(tasks.run(main) < 1000)
    """) == ["True"]


@in_task
def test_a_misnested_nursery_reports_the_errors_that_it_held(unraisable):
    def body():
        with pytest.raises(CoroutineError, match="still open"), CancelScope():
            tasks.nursery().__enter__().start_soon(lambda: 1 / 0)
            with CancelScope(shield=True):
                sleep(1)
        yield_("no longer barred")

    assert list(Generator(body)) == ["no longer barred"]
    assert [kinds(report.exc_value) for report in unraisable] == [[ZeroDivisionError]]


@in_task
def test_a_nursery_that_cannot_wait_at_its_exit_cancels_its_tasks_and_says_so():
    log, barrier = [], no_yield()
    with pytest.raises(ExceptionGroup) as caught, tasks.nursery() as n:
        n.start_soon(sleeper, log)
        barrier.__enter__()
    barrier.__exit__(None, None, None)
    sleep(1)
    assert (kinds(caught.value), log) == ([CoroutineError], ["unwound"])
