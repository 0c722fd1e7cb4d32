import threading

import pytest

from stackful import CoroutineError, tasks
from stackful.tasks import move_on_after, sleep, suspend
from tests.support import in_task, kinds


@in_task
def test_it_may_be_resumed_or_failed_before_the_block_returns():
    assert suspend(lambda cont: cont.resume("early")) == "early"
    with pytest.raises(KeyError):
        suspend(lambda cont: cont.fail(KeyError))


def test_a_thread_may_resume_it_and_that_is_no_deadlock():
    def block(cont):
        threading.Timer(0.02, cont.resume, ["from a thread"]).start()

    assert tasks.run(suspend, block) == "from a thread"


@in_task
def test_a_second_resume_is_an_error():
    def block(cont):
        assert cont.resume(1)
        with pytest.raises(CoroutineError, match="already been resumed"):
            cont.resume(2)

    assert suspend(block) == 1


@in_task
def test_after_cancellation_the_hooks_run_and_the_first_resume_is_false():
    kept, log = [], []
    with move_on_after(1):
        suspend(lambda cont: kept.append(cont) or cont.on_cancel(lambda: log.append("hook")))
    kept[0].on_cancel(lambda: log.append("late hook"))
    assert (log, kept[0].resume()) == (["hook", "late hook"], False)
    with pytest.raises(CoroutineError):
        kept[0].fail(KeyError())


@in_task
def test_a_resume_that_beat_the_cancellation_keeps_its_value():
    def block(cont):
        cont.on_cancel(pytest.fail)
        cont.resume("kept")
        scope.cancel()

    with tasks.CancelScope() as scope:
        assert suspend(block) == "kept"
    assert not scope.cancelled_caught


@in_task
def test_every_hook_runs_and_their_errors_come_out():
    with pytest.raises(ExceptionGroup) as caught, move_on_after(1):
        suspend(lambda cont: [cont.on_cancel(lambda: 1 / 0) for _ in range(2)])
    assert kinds(caught.value) == [ZeroDivisionError] * 2


@in_task
def test_a_block_that_fails_leaves_no_stray_wake_up():
    with pytest.raises(ZeroDivisionError):
        suspend(lambda cont: cont.resume() / 0)
    sleep(5)
    assert tasks.current_time() == 5


def test_a_resume_and_a_cancellation_that_race_agree_on_the_winner():
    def once(delay):
        answers, value = [], None
        with move_on_after(delay):
            resumer = None

            def block(cont):
                nonlocal resumer
                resumer = threading.Timer(0.0005, lambda: answers.append(cont.resume(True)))
                resumer.start()

            value = suspend(block)
        if resumer is not None:
            resumer.join()
            assert answers == [bool(value)]

    tasks.run(lambda: [once(0.0001 + i * 0.00001) for i in range(200)])


@in_task
def test_the_block_may_itself_wait():
    assert suspend(lambda cont: (cont.resume("value"), sleep(5))) == "value"
    assert tasks.current_time() == 5
