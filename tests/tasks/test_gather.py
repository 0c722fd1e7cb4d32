from functools import partial

import pytest

from stackful import tasks
from stackful.tasks import current_time, gather, race, run, sleep
from tests.support import after_sleep, failing_clean_up, in_task, kinds, sleeper


@in_task
def test_gather_keeps_argument_order_and_its_limit():
    jobs = [partial(after_sleep, seconds, seconds) for seconds in (3, 1, 1, 2)]
    assert (gather(*jobs), current_time()) == ([3, 1, 1, 2], 3)
    assert (gather(*jobs, limit=2), current_time(), gather()) == ([3, 1, 1, 2], 7, [])


@in_task
def test_a_failure_in_gather_starts_no_more():
    log = []
    with pytest.raises(ExceptionGroup) as caught:
        gather(partial(after_sleep, 1, KeyError()), partial(log.append, "started"), limit=1)
    assert (kinds(caught.value), log) == ([KeyError], [])


@in_task
def test_race_returns_the_first_and_awaits_the_rest():
    log = []
    assert race(partial(sleeper, log), partial(after_sleep, 1, "first")) == "first"
    assert (log, current_time()) == (["unwound"], 1)
    with pytest.raises(ExceptionGroup):
        race(partial(failing_clean_up, KeyError()), int)


@in_task
def test_a_race_that_was_won_keeps_its_value_under_cancellation():
    with tasks.CancelScope() as scope:
        assert race(partial(sleep, 5), lambda: scope.cancel() or "won") == "won"
        with pytest.raises(tasks.Cancelled):
            race(int)
    with tasks.move_on_after(1) as scope:
        race(partial(sleep, 5))
    assert scope.cancelled_caught


@pytest.mark.parametrize("combinator", [gather, race, run])
def test_a_task_that_cancels_itself_has_no_result(combinator):
    with pytest.raises(tasks.TaskCancelled):
        combinator(lambda: tasks.current_task().cancel() or sleep(1))


def test_bad_arguments_start_nothing():
    log = []
    for combinator in (gather, race):
        with pytest.raises(TypeError):
            combinator(partial(log.append, "started"), None)
    with pytest.raises(ValueError, match="limit"):
        gather(int, limit=0)
    with pytest.raises(ValueError, match="at least one"):
        race()
    assert log == []
