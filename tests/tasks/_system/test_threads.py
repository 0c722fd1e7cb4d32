import asyncio
import contextvars
import gc
import random
import signal
import threading
import time
import traceback
import weakref
from unittest import mock

import pytest

from stackful import CoroutineError, Generator, tasks, yield_
from stackful.tasks import from_thread, move_on_after, sleep, to_thread
from stackful.tasks._system import workers as _workers
from tests.support import HAS_GIL, after_sleep, counting, in_task, on_thread, run_script, unix_only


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


@in_task
def test_calls_take_turns_at_a_limiter_and_one_cancelled_in_line_never_runs():
    limiter, log = tasks.Semaphore(1), []

    def work(name):
        log.append(name)
        time.sleep(0.005)
        log.append(name)
        raise KeyError

    def call(name):
        with pytest.raises(KeyError):
            to_thread(work, name, limiter=limiter)

    with tasks.nursery() as n:
        limiter.acquire()
        jobs = [n.start_soon(call, name) for name in "abc"]
        tasks.checkpoint()
        jobs[1].cancel()
        limiter.release()
    assert ("".join(log), limiter.value) == ("aacc", 1)


@in_task
def test_a_limiter_that_no_thread_could_free_is_a_deadlock():
    with pytest.raises(tasks.Deadlock, match="Semaphore with 0 free"):
        to_thread(pytest.fail, limiter=tasks.Semaphore(0))
    with pytest.raises(TypeError, match=r"must be a tasks\.Semaphore"):
        to_thread(pytest.fail, limiter=threading.Semaphore())


def abandon(fn, *args, **options):
    """Start a call, and cancel it."""
    with tasks.nursery() as n:
        task = n.start_soon(lambda: to_thread(fn, *args, abandon_on_cancel=True, **options))
        tasks.checkpoint()
        n.cancel()
    assert task.cancelled


@pytest.mark.parametrize("waits", [True, False])
def test_a_permit_comes_back_from_an_abandoned_thread_that_outlasts_its_loop(waits):
    limiter, release = tasks.Semaphore(1), threading.Event()
    tasks.run(lambda: abandon(release.wait, limiter=limiter))
    assert limiter.value == 0
    timer = threading.Timer(0.02, release.set)
    timer.start()
    while not (waits or limiter.value):
        time.sleep(0.001)
    tasks.run(limiter.acquire)
    timer.join()
    assert limiter.value == 0


@in_task
def test_a_thread_that_cannot_start_costs_no_permit():
    limiter = tasks.Semaphore(1)
    broken = mock.patch.object(_workers, "start", side_effect=RuntimeError("no threads"))
    with broken, pytest.raises(RuntimeError, match="no threads"):
        to_thread(pytest.fail, limiter=limiter)
    assert (to_thread(str, 1, limiter=limiter), limiter.value) == ("1", 1)


@in_task
def test_nothing_of_a_call_is_kept_once_it_returns(no_gc):
    class Thing:
        def __call__(self, argument):
            return Thing()

    fn, argument = Thing(), Thing()
    refs = [weakref.ref(each) for each in (fn, argument, to_thread(fn, argument))]
    del fn, argument
    if not HAS_GIL:  # there only the idle worker, or a collection, frees what that thread made
        gc.collect()
    assert [ref() for ref in refs] == [None] * 3


@in_task
def test_from_thread_runs_as_the_waiting_task_and_may_wait():
    var, channel = contextvars.ContextVar("var"), tasks.Channel()

    def work():
        from_thread(var.set, "set by the task")
        from_thread(sleep, 3600)
        for i in range(3):
            from_thread(channel.send, i)
        from_thread(channel.close)
        return from_thread(tasks.current_task), var.get("unset")

    with tasks.nursery() as n:
        items = n.start_soon(list, channel)
        assert to_thread(work) == (tasks.current_task(), "unset")
    assert (items.result(), var.get()) == ([0, 1, 2], "set by the task")


def test_an_error_crosses_both_ways_with_the_users_frames():
    def fail():
        raise KeyError

    def work():
        with pytest.raises(StopIteration):
            from_thread(next, iter(()))
        from_thread(fail)

    with pytest.raises(KeyError) as caught, tasks.fail_after(30):
        to_thread(work)
    names = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert (names[-1], "work" in names) == ("fail", True)


@pytest.mark.parametrize("in_the_wait", [True, False])
@in_task
def test_the_tasks_cancellation_is_raised_in_the_thread(in_the_wait):
    def work():
        try:
            from_thread(lambda: scope.cancel() or (in_the_wait and sleep(1)))
            log.append("went on")
            from_thread(pytest.fail)
        except tasks.Cancelled:
            log.append("cancelled")
            raise

    log = []
    with tasks.CancelScope() as scope:
        to_thread(work)
    assert (log, scope.cancelled_caught) == (["went on", "cancelled"][in_the_wait:], True)


@pytest.mark.parametrize("loop_ends", [True, False])
def test_from_thread_raises_cancelled_in_a_thread_that_was_abandoned(loop_ends):
    go_on, told = threading.Event(), threading.Event()

    def work():
        go_on.wait(30)
        for _ in range(2):
            with pytest.raises(tasks.Cancelled):
                from_thread(pytest.fail)
        told.set()

    def hear():
        go_on.set()
        return told.wait(30)

    assert tasks.run(lambda: abandon(work) or loop_ends or hear()) and hear()


@in_task
def test_a_wait_under_from_thread_that_cannot_end_is_a_deadlock():
    with pytest.raises(tasks.Deadlock):
        to_thread(from_thread, tasks.Event().wait)


@in_task
def test_calls_inside_from_thread_do_not_wait_for_the_permits_of_the_outer_ones():
    together = threading.Barrier(40, timeout=30)

    def outer():
        together.wait()
        return from_thread(to_thread, from_thread, str, 1)

    with tasks.fail_after(30):
        assert tasks.gather(*[lambda: to_thread(outer)] * 40) == ["1"] * 40


@in_task
def test_a_task_that_outlives_the_from_thread_that_started_it_shares_the_usual_limit(monkeypatch):
    monkeypatch.setattr("stackful.tasks._system.threads.MAX_THREADS", 1)

    def late():
        go.wait()
        with move_on_after(0.02) as scope:
            to_thread(pytest.fail)
        return scope.cancelled_caught

    go, release = tasks.Event(), threading.Event()
    with tasks.nursery() as n:
        task = to_thread(from_thread, n.start_soon, late)
        n.start_soon(lambda: go.set() or to_thread(release.wait, 30))
        task.wait()
        release.set()
    assert task.result()


@in_task
def test_from_thread_is_refused_where_no_task_waits_and_may_not_yield():
    for call in (from_thread, lambda fn: to_thread(on_thread, from_thread, fn)):
        with pytest.raises(CoroutineError, match=r"Scheduler\.submit"):
            call(pytest.fail)
    with pytest.raises(CoroutineError, match="through a Channel"):
        next(Generator(to_thread, from_thread, yield_))


def test_exit_closes_a_task_that_waits_under_from_thread():
    assert run_script("""
        import threading
        from stackful import tasks
        def wait():
            try:
                began.set()
                tasks.sleep(1000)
            finally:
                print("unwound")
        began, game = threading.Event(), tasks.Scheduler()
        game.start_soon(tasks.to_thread, tasks.from_thread, wait)
        while not began.wait(0.001):
            game.step(0)
    """) == ["unwound"]


@pytest.mark.parametrize("count", [200, pytest.param(5000, marks=pytest.mark.stress)])
def test_under_random_cancellation_no_permit_or_reply_is_lost(count):
    rng, limiter, inside, counts = random.Random(16), tasks.Semaphore(3), [], []

    def work(requests):
        inside.append(None)
        try:
            counts.append(len(inside))
            return [from_thread(after_sleep, 0.0001, i) for i in range(requests)]
        finally:
            inside.pop()

    def client():
        for _ in range(count // 5):
            requests, leave = rng.randrange(3), rng.random() < 0.5
            with move_on_after(rng.random() * 0.004):
                replies = to_thread(work, requests, abandon_on_cancel=leave, limiter=limiter)
                assert replies == list(range(requests))

    tasks.gather(*[client] * 5)
    with tasks.fail_after(30):
        for _ in range(3):
            limiter.acquire()
    assert (max(counts) <= 3, inside, limiter.value) == (True, [], 0)


def test_asyncios_cancellation_is_raised_in_the_thread():
    def poll():
        try:
            while True:
                from_thread(sleep, 0.001)
        except asyncio.CancelledError:
            log.append("told")
            raise

    def main():
        with pytest.raises(TimeoutError), tasks.async_with(asyncio.timeout(None)) as limit:
            to_thread(lambda: (from_thread(limit.reschedule, 0), poll()))

    log = []
    tasks.run(main)
    assert log == ["told"]


def test_control_c_reaches_a_thread_that_calls_back():
    def poll():
        try:
            from_thread(signal.raise_signal, signal.SIGINT)
            from_thread(sleep, 30)
        finally:
            log.append("unwound")

    log = []
    with pytest.raises(KeyboardInterrupt):
        tasks.run(to_thread, poll)
    assert log == ["unwound"]


@unix_only("fork")
def test_a_process_that_a_worker_forks_has_no_task_to_call():
    assert run_script("""
        import multiprocessing, warnings
        from stackful import CoroutineError, tasks
        warnings.simplefilter("ignore")  # of a fork with threads
        def child():
            try:
                tasks.from_thread(print, "reached the parent's task")
            except CoroutineError:
                print(tasks.run(tasks.to_thread, tasks.from_thread, abs, -7))
        process = multiprocessing.get_context("fork").Process(target=child)
        tasks.run(tasks.to_thread, lambda: (process.start(), process.join()))
    """) == ["7"]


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
