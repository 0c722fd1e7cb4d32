import contextvars
import sys
import threading

import pytest

from stackful import Generator, no_yield, tasks
from stackful.tasks import to_thread
from stackful.tasks._system import workers as _workers
from tests.support import counting, in_task, run_script, started, unix_only


@pytest.fixture
def idle_for(monkeypatch):
    """Begin and end with no idle threads, and choose how long they stay."""
    _workers._dismiss_idle()
    yield lambda seconds: monkeypatch.setattr(_workers, "IDLE_SECONDS", seconds)
    _workers._dismiss_idle()


def test_one_thread_serves_call_after_call_and_loop_after_loop(idle_for):
    idle_for(60)
    var = contextvars.ContextVar("var", default="unset")

    def work():
        seen = var.get()
        var.set("left behind")
        return threading.current_thread(), seen

    outcomes = [tasks.run(lambda: [to_thread(work) for _ in range(20)]) for _ in "ab"]
    [(_, seen)] = {*outcomes[0], *outcomes[1]}
    assert seen == "unset"


def test_an_idle_thread_ends_by_itself():
    thread = tasks.run(to_thread, threading.current_thread)
    thread.join(30)
    assert not thread.is_alive()


@in_task
def test_no_call_is_lost_to_a_thread_that_is_timing_out(idle_for):
    idle_for(0.00005)
    with tasks.fail_after(60):
        sums = tasks.gather(*[lambda: sum(to_thread(abs, -1) for _ in range(150))] * 4)
    assert sums == [150] * 4


@pytest.mark.parametrize(
    "spoil",
    [
        lambda: sys.settrace(lambda *_: None),
        lambda: sys.setprofile(lambda *_: None),
        lambda: setattr(threading.current_thread(), "name", "renamed"),
        lambda: tasks.move_on_after(0).__enter__() and None,
        lambda: no_yield().__enter__(),
    ],
    ids=["trace", "profile", "name", "scope", "no_yield"],
)
@in_task
def test_a_thread_that_a_call_has_changed_is_not_used_again(spoil, idle_for):
    idle_for(60)
    thread = to_thread(lambda: spoil() or threading.current_thread())
    assert to_thread(threading.current_thread) is not thread


@in_task
def test_a_generator_that_a_call_leaves_suspended_is_closed_with_its_thread(idle_for):
    idle_for(60)
    log = []
    kept, thread = to_thread(
        lambda: (started(Generator(counting, log)), threading.current_thread())
    )
    thread.join(30)
    assert (log, kept.done) == (["closed"], True)


def test_idle_threads_end_at_exit_and_free_their_own_values():
    assert run_script("""
        import threading
        from stackful import tasks
        tasks._system.workers.IDLE_SECONDS, tasks._system.workers._PATIENCE = 1000, 30
        class Connection:
            def __del__(self):
                print("closed on its own thread:", self.thread == threading.get_ident())
        def work():
            local.connection = Connection()
            local.connection.thread = threading.get_ident()
            tasks.gather(tasks.checkpoint)
        local = threading.local()
        tasks.run(tasks.to_thread, work)
    """) == ["closed on its own thread: True"]


@unix_only("fork")
def test_a_fork_meets_no_idle_thread_and_both_sides_start_new_ones():
    assert run_script("""
        import os, threading, warnings
        from stackful import tasks
        tasks._system.workers.IDLE_SECONDS, tasks._system.workers._PATIENCE = 1000, 30
        warnings.simplefilter("ignore")  # the system may still count a thread that has ended
        tasks.run(tasks.to_thread, int)
        child = os.fork()
        if child:
            os.waitpid(child, 0)
        print(threading.active_count(), tasks.run(tasks.to_thread, abs, -7), flush=True)
    """) == ["1 7", "1 7"]
