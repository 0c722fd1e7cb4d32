import contextlib
import gc
import weakref

import pytest

from stackful import tasks
from stackful.tasks import current_time, sleep, supervisor
from tests.support import after_sleep, failing_clean_up, in_task, kinds


def flaky(failures):
    sleep(1)
    if failures:
        raise failures.pop(0)
    return "recovered"


@in_task
def test_a_failure_spares_the_siblings_and_is_raised_at_exit_if_nobody_took_it():
    with pytest.raises(ExceptionGroup) as caught, supervisor() as s:
        s.start_soon(after_sleep, 1, KeyError())
        taken = s.start_soon(after_sleep, 2, ValueError())
        sibling = s.start_soon(after_sleep, 3, "spared")
        with pytest.raises(ValueError):
            taken.result()
    assert (kinds(caught.value), sibling.result()) == ([KeyError], "spared")


@in_task
def test_restarts_and_then_the_last_failure_goes_to_on_error():
    seen, last = [], KeyError()
    with supervisor(restarts=2, on_error=lambda error: seen.append(after_sleep(1) or error)) as s:
        lucky = s.start_soon(flaky, [ValueError(), ValueError()])
        unlucky = s.start_soon(flaky, [ValueError(), ValueError(), last, IndexError()])
    assert (lucky.result(), unlucky.exception(), seen, current_time()) == (
        "recovered",
        last,
        [last],
        4,
    )


@in_task
def test_a_cancelled_child_is_not_restarted_and_its_error_is_kept():
    with pytest.raises(ExceptionGroup) as caught, supervisor(restarts=5) as s:
        s.start_soon(failing_clean_up, KeyError())
        after_sleep(1, ValueError())
    assert kinds(caught.value) == [KeyError, ValueError]


@in_task
def test_a_failing_handler_stops_everything_and_both_errors_leave():
    with pytest.raises(ExceptionGroup) as caught, supervisor(on_error=lambda error: 1 / 0) as s:
        s.start_soon(after_sleep, 1, KeyError())
        sleep(10)
    assert (kinds(caught.value), current_time()) == ([KeyError, ZeroDivisionError], 1)


@in_task
def test_an_exit_is_no_failure_to_restart():
    with pytest.raises(SystemExit), supervisor(restarts=3) as s:
        s.start_soon(after_sleep, 1, SystemExit())
        sleep(10)
    assert current_time() == 1


@in_task
def test_a_started_service_restarts_but_one_that_never_started_does_not():
    def service(failures, task_status):
        task_status.started(len(failures))
        flaky(failures)

    with supervisor(restarts=2) as s:
        assert s.start(service, [KeyError(), KeyError()]) == 2
        with pytest.raises(ValueError):
            s.start(lambda task_status: flaky([ValueError()]))
    assert current_time() == 3


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="restarts"):
        tasks.supervisor(restarts=-1)
    with pytest.raises(TypeError, match="callable"):
        tasks.supervisor(on_error=1)


@in_task
def test_a_handler_that_is_cancelled_has_not_taken_the_failure():
    with pytest.raises(ExceptionGroup) as caught:  # noqa: SIM117
        with supervisor(on_error=lambda error: sleep(60)) as s:
            s.start_soon(after_sleep, 1, KeyError())
            sleep(2)
            s.cancel()
    assert (kinds(caught.value), current_time()) == ([KeyError], 2)


@pytest.mark.parametrize("taker", ["result", "exception", "on_error"])
@in_task
def test_a_failure_is_let_go_once_it_has_been_taken(taker):
    class Failure(Exception):
        pass

    def fail():
        alive.add(failure := Failure())
        raise failure

    alive = weakref.WeakSet()
    with tasks.supervisor(on_error=id if taker == "on_error" else None) as s:
        for _ in range(10):
            with contextlib.suppress(Failure):
                getattr(s.start_soon(fail), taker.replace("on_error", "wait"))()
        tasks.checkpoint()
        gc.collect()
        assert not alive
