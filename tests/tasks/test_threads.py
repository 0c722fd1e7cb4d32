import contextvars
import threading
import time

import pytest

from stackful import CoroutineError, Generator, tasks, yield_
from stackful.tasks import move_on_after, sleep, to_thread
from tests.support import counting, in_task, run_script


@in_task
def test_it_runs_on_another_thread_with_a_copy_of_the_context():
    var = contextvars.ContextVar("var")
    var.set("task's")
    assert to_thread(lambda: (var.get(), var.set("thread's"))[0]) == var.get() == "task's"
    assert to_thread(threading.get_ident) != threading.get_ident()
    with pytest.raises(StopIteration):
        to_thread(next, iter(()))


@in_task
def test_cancellation_comes_first_or_else_waits_for_the_result():
    with move_on_after(0):
        to_thread(pytest.fail)
    with move_on_after(0.001) as scope:
        assert to_thread(lambda: time.sleep(0.03) or "result") == "result"
    assert (scope.cancel_called, scope.cancelled_caught) == (True, False)


@in_task
def test_at_most_forty_run_at_once_and_an_abandoned_one_keeps_its_slot():
    release, began = threading.Event(), threading.Semaphore(0)

    def block():
        began.release()
        release.wait()

    with tasks.nursery() as n:
        for _ in range(40):
            n.start_soon(lambda: to_thread(block, abandon_on_cancel=True))
        tasks.checkpoint()
        assert all(began.acquire(timeout=30) for _ in range(40))
        n.cancel()
    with move_on_after(0.05) as scope:
        to_thread(pytest.fail)
    release.set()
    assert (scope.cancelled_caught, to_thread(str, 1)) == (True, "1")


@in_task
def test_a_limiter_takes_the_place_of_the_shared_limit():
    limiter, together = tasks.Semaphore(50), threading.Barrier(50, timeout=30)
    places = tasks.gather(*[lambda: to_thread(together.wait, limiter=limiter)] * 50)
    assert (sorted(places), limiter.value) == (list(range(50)), 50)


def test_an_abandoned_thread_does_not_hold_up_exit():
    assert run_script("""
        import time
        from stackful import tasks
        with tasks.move_on_after(0.01):
            tasks.to_thread(time.sleep, 1000, abandon_on_cancel=True)
        print("left")
    """) == ["left"]


@in_task
def test_a_task_that_iterates_a_threaded_generator_does_not_stall_the_others():
    go_on = threading.Event()
    g = Generator(lambda: yield_(go_on.wait(30)), thread=True)
    assert tasks.gather(lambda: list(g), lambda: sleep(0.01) or go_on.set()) == [[True], None]


@in_task
def test_tasks_that_share_a_threaded_generator_take_turns():
    g = Generator(lambda: [yield_(i) for i in range(60)], thread=True)
    shares = tasks.gather(*[lambda: list(g)] * 3)
    assert sorted(i for share in shares for i in share) == list(range(60))


def test_a_time_out_leaves_a_threaded_generator_and_its_item_whole():
    go_on, log = threading.Event(), []
    g = Generator(lambda: go_on.wait(30) and counting(log), thread=True)
    with move_on_after(0.01) as scope:
        next(g)
    go_on.set()
    assert (scope.cancelled_caught, next(g)) == (True, 0)
    with move_on_after(0):
        g.close()
    assert log == ["closed"]


@in_task
def test_a_wait_in_a_threaded_body_is_an_error_that_names_the_option():
    with pytest.raises(CoroutineError, match="thread=True body"):
        next(Generator(sleep, 1, thread=True))
