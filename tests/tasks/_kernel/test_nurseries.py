import contextvars
import math

import pytest

from stackful import CoroutineError, Generator, current, pull, tasks, yield_
from stackful.tasks import CancelScope, current_time, move_on_after, nursery, sleep
from tests.support import (
    after_sleep,
    failing_clean_up,
    in_task,
    items_before,
    kinds,
    on_thread,
    sleeper,
)


@in_task
def test_exit_waits_for_children_that_start_in_order_once_the_caller_waits():
    log = []
    with nursery() as n:
        for name in "abc":
            n.start_soon(log.append, name)
        slow = n.start_soon(after_sleep, 5, "slow")
        assert (log, repr(n)) == ([], "<Nursery with 4 tasks>")
    assert (log, slow.result(), current_time()) == (list("abc"), "slow", 5)


def test_an_outermost_nursery_needs_no_run():
    with tasks.fail_after(5), nursery() as n:
        pages = [n.start_soon(after_sleep, 0.001, i) for i in range(3)]
        assert pages[0].result() == 0
    assert [page.result() for page in pages] == [0, 1, 2]


@in_task
def test_one_failure_cancels_the_rest_and_errors_leave_as_a_group():
    with pytest.raises(ExceptionGroup) as caught, nursery() as n:
        n.start_soon(after_sleep, 1, KeyError())
        n.start_soon(failing_clean_up, ValueError())
        sleep(10)
    assert (kinds(caught.value), current_time()) == ([KeyError, ValueError], 1)


@in_task
def test_the_blocks_own_error_is_wrapped_once_for_each_nursery():
    with pytest.raises(ExceptionGroup) as caught, nursery(), nursery():
        raise KeyError
    assert kinds(caught.value) == [[KeyError]]


@in_task
def test_an_outer_cancellation_leaves_bare_and_never_hides_an_error():
    with move_on_after(1), pytest.raises(tasks.Cancelled), nursery() as n:
        n.start_soon(sleep, 10)
    with pytest.raises(ExceptionGroup) as caught, move_on_after(1), nursery() as n:
        n.start_soon(failing_clean_up, KeyError())
    assert kinds(caught.value) == [KeyError]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
@in_task
def test_a_stop_leaves_bare_after_all_clean_up(kind):
    log = []
    with pytest.raises(kind), nursery() as outer, nursery() as inner:
        outer.start_soon(sleeper, log)
        inner.start_soon(after_sleep, 1, kind())
        inner.start_soon(failing_clean_up, kind())
    assert log == ["unwound"]


@in_task
def test_a_stop_does_not_hide_a_real_error():
    def program(stop):
        with nursery() as outer, nursery() as inner:
            outer.start_soon(failing_clean_up, KeyError())
            inner.start_soon(failing_clean_up, ValueError())
            after_sleep(1, stop)

    with pytest.raises(KeyboardInterrupt) as interrupt:
        program(KeyboardInterrupt())
    assert kinds(interrupt.value.__cause__) == [[ValueError], KeyError]
    with pytest.raises(BaseExceptionGroup) as group:
        program(SystemExit())
    assert kinds(group.value) == [[ValueError, SystemExit], KeyError]


@in_task
def test_a_child_is_under_the_nurserys_scopes_and_has_its_spawners_context():
    var = contextvars.ContextVar("var")

    def spawner():
        var.set("spawner's")
        with move_on_after(1, shield=True):
            return n.start_soon(lambda: (sleep(5), var.get(), var.set("own"))[1])

    var.set("owner's")
    with nursery() as n:
        parent = n.start_soon(spawner)
    assert (parent.result().result(), var.get()) == ("spawner's", "owner's")


@in_task
def test_a_child_of_a_cancelled_nursery_runs_to_its_first_wait():
    log = []
    with nursery() as n:
        n.cancel()
        child = n.start_soon(sleeper, log)
    assert (log, child.cancelled, n.cancel_scope.cancelled_caught) == (["unwound"], True, True)


@in_task
def test_daemons_are_cancelled_when_all_else_is_done():
    log = []

    def respawning():
        try:
            sleep(math.inf)
        finally:
            n.start_soon(sleeper, log, "late daemon", daemon=True)

    with nursery() as n:
        n.start_soon(respawning, daemon=True)
        n.start_soon(int, daemon=True)
        n.start_soon(sleeper, log, "worker", 3)
        sleep(1)
    assert (log, current_time(), n.cancel_scope.cancel_called) == (
        ["worker", "late daemon"],
        3,
        False,
    )


@in_task
def test_starting_in_a_closed_nursery_or_from_another_thread_is_refused():
    with nursery() as n, pytest.raises(CoroutineError, match="submit"):
        on_thread(n.start_soon, int)
    for closed in (n, nursery()):
        with pytest.raises(CoroutineError, match="not open"):
            closed.start_soon(int)


def service(delay, then=math.inf, *, task_status):
    with CancelScope():
        sleep(delay)
        task_status.started("ready")
        sleep(then)


@in_task
def test_start_waits_for_started_and_then_moves_the_task_into_the_nursery():
    with nursery() as n:
        with move_on_after(2):
            assert (n.start(service, 1, 10), current_time()) == ("ready", 1)
            sleep(5)
        n.start(service, 1, daemon=True)
    assert current_time() == 11
    with move_on_after(3), nursery() as n, CancelScope(shield=True):
        n.start(service, 5)
    assert current_time() == 16


@in_task
def test_before_started_the_task_belongs_to_the_caller():
    with nursery() as n:
        with move_on_after(1) as scope:
            n.start(service, 2)
        with pytest.raises(ZeroDivisionError):
            n.start(lambda task_status: 1 / 0)
        with pytest.raises(CoroutineError, match="without calling"):
            n.start(lambda task_status: None)
        assert (scope.cancelled_caught, n.cancel_scope.cancel_called) == (True, False)


@in_task
def test_started_is_called_once_and_does_not_move_a_cancelled_task():
    def twice(task_status):
        task_status.started()
        with pytest.raises(CoroutineError, match="once"):
            task_status.started()

    def late(task_status):
        scope.cancel()
        task_status.started()
        sleep(10)

    with nursery() as n:
        n.start(twice)
        with CancelScope() as scope:
            n.start(late)
    assert (scope.cancelled_caught, current_time()) == (True, 0)


@in_task
def test_exit_waits_for_a_start_under_way():
    with nursery() as outer:
        with nursery() as inner:
            outer.start_soon(inner.start, service, 2, 1)
            sleep(1)
        assert current_time() == 3


@in_task
def test_yielding_out_of_an_open_nursery_raises_at_the_yield():
    def push(emit):
        with nursery() as n:
            for attempt in (yield_, emit):
                with pytest.raises(CoroutineError, match="produce"):
                    attempt(1)
            n.start_soon(sleep, 1)
            inner = list(Generator(yield_, "inner"))
        emit(inner)

    assert items_before(CoroutineError, "open nursery", pull(push)) == [["inner"]]


def test_no_yield_crosses_a_task():
    def child(emit):
        assert current() is None
        for attempt in (yield_, emit):
            with pytest.raises(CoroutineError, match="produce"):
                attempt(1)

    items = pull(lambda emit: emit(tasks.run(child, emit)))
    assert items_before(CoroutineError, "not a generator", items) == [None]


@in_task
def test_nurseries_nest_deeply():
    def level(depth):
        with nursery() as n:
            n.start_soon(level, depth - 1) if depth else sleep(math.inf)

    with move_on_after(1) as scope:
        level(3000)
    assert scope.cancelled_caught


@in_task
def test_leaving_it_with_a_scope_still_open_inside_is_an_error_that_unwinds_its_tasks():
    log = []
    with pytest.raises(ExceptionGroup) as caught, nursery() as n:
        n.start_soon(sleeper, log)
        CancelScope().__enter__()
    [error] = caught.value.exceptions
    assert "a nursery was left while a cancel scope" in str(error)
    assert (log, after_sleep(1, "goes on")) == (["unwound"], "goes on")


def test_a_loop_of_empty_nurseries_starves_no_one():
    log = []
    with tasks.nursery() as outer:
        outer.start_soon(log.append, "ran")
        for _ in range(100):
            with tasks.nursery():
                pass
        assert log == ["ran"]


def test_an_error_leaves_any_number_of_nurseries_and_each_looks_at_it_once():
    looks = []

    class Watched(Exception):
        @property
        def __class__(self):  # `isinstance` asks this whenever its answer would be no
            looks.append(None)
            return Watched

    def nest(depth):
        if not depth:
            raise Watched
        with nursery() as n:
            n.start_soon(nest, depth - 1)

    with pytest.raises(ExceptionGroup) as caught:
        nest(1500)
    error, depth, count = caught.value, 0, len(looks)
    while isinstance(error, ExceptionGroup):
        [error], depth = error.exceptions, depth + 1
    assert (type(error), depth) == (Watched, 1500)
    assert 0 < count < 100
