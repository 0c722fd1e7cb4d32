import asyncio
import contextlib
import contextvars
import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from stackful import CoroutineError, tasks
from stackful.tasks import Scheduler, ThreadHost, TkHost
from tests.support import (
    after_sleep,
    failing_clean_up,
    kept,
    on_thread,
    run_script,
    sleeper,
    unix_only,
)


def test_submit_from_several_threads_gives_futures():
    var = contextvars.ContextVar("var")

    def client(i):
        var.set(i)
        job = scheduler.submit(lambda: after_sleep(0.001, (var.get(), threading.current_thread())))
        return job.result(30)

    with ThreadHost() as host, Scheduler(host) as scheduler, ThreadPoolExecutor(8) as pool:
        numbers, threads = zip(*pool.map(client, range(100)), strict=True)
        with pytest.raises(CoroutineError, match="submit"):
            scheduler.start_soon(int)
    [own] = set(threads)
    assert (numbers, own.is_alive()) == (tuple(range(100)), False)


def test_cancelling_a_running_future_reaches_the_task():
    began, unwound = threading.Event(), threading.Event()

    def job():
        try:
            began.set()
            tasks.await_(asyncio.sleep(60))
        finally:
            unwound.set()

    with ThreadHost() as host, Scheduler(host) as scheduler:
        future = scheduler.submit(job)
        assert began.wait(30) and future.cancel() and unwound.wait(30)


def test_close_from_another_thread_waits_and_raises_what_is_left():
    log = []
    with ThreadHost() as host, pytest.raises(KeyError), Scheduler(host) as scheduler:
        pending = scheduler.submit(sleeper, log)
        scheduler.submit(scheduler.start_soon, failing_clean_up, KeyError()).result(30)
    assert (log, pending.cancelled()) == (["unwound"], True)


def test_closing_the_host_first_still_unwinds_and_settles_the_futures():
    log = []
    with ThreadHost() as host:
        scheduler = Scheduler(host)
        pending = scheduler.submit(sleeper, log)
        scheduler.submit(int).result(30)
    with pytest.raises(CoroutineError, match="has closed"):
        scheduler.submit(int)
    scheduler.close()
    assert (log, pending.cancelled()) == (["unwound"], True)


def test_a_dropped_host_ends_its_thread():
    with Scheduler(ThreadHost()) as scheduler:
        thread = scheduler.submit(threading.current_thread).result(30)
    del scheduler
    gc.collect()
    assert not thread.is_alive()


@unix_only("fork")
def test_a_forked_child_that_closes_a_host_leaves_the_parents_alone():
    assert run_script("""
        import os, warnings
        from stackful import tasks
        warnings.simplefilter("ignore")  # of a fork with threads
        host = tasks.ThreadHost()
        if child := os.fork():
            print(os.waitpid(child, 0)[1])
            with tasks.Scheduler(host) as scheduler:
                print(scheduler.submit(abs, -7).result(30))
        host.close()
    """) == ["0", "7"]


def test_a_tasks_exit_does_not_end_the_host(caplog):
    with ThreadHost() as host, Scheduler(host) as scheduler:
        scheduler.submit(scheduler.start_soon, after_sleep, 0, SystemExit())
        assert scheduler.submit(after_sleep, 0.05, "alive").result(30) == "alive"
    assert "tried to stop" in caplog.text


@pytest.fixture
def window(display):
    import tkinter

    root = kept(tkinter.Tk())
    yield root
    root.destroy()


def test_a_task_that_waits_on_a_thread_updates_a_real_window(window):
    import tkinter

    label, drawn, errors, log = tkinter.Label(window), threading.Event(), [], []
    label.pack()
    window.report_callback_exception = lambda kind, *_: errors.append(kind)

    def update():
        with tasks.fail_after(30):
            window.after(10, drawn.set)  # so Tk must run while the thread blocks
            label["text"] = tasks.to_thread(lambda: drawn.wait(30) and "from a thread")
            while not (label.winfo_viewable() and errors):
                tasks.sleep(0.01)
        window.quit()

    with Scheduler(TkHost(window)) as scheduler:
        for job in (update, lambda: 1 / 0, lambda: sleeper(log)):
            scheduler.start_soon(job)
        window.mainloop()
    assert (label["text"], label.winfo_viewable()) == ("from a thread", True)
    assert (errors, log) == ([ZeroDivisionError], ["unwound"])


def test_a_busy_task_lets_the_window_draw_and_destroying_it_is_safe(display):
    import tkinter

    def busy():
        try:
            while True:
                tasks.checkpoint()
        finally:
            log.append("unwound")

    window, log = kept(tkinter.Tk()), []
    with Scheduler(TkHost(window)) as scheduler:
        scheduler.start_soon(busy)
        window.after(30, window.after_idle, window.destroy)
        window.mainloop()
    assert log == ["unwound"]


def test_submits_that_race_with_the_hosts_end_are_all_settled():
    def flood(scheduler, futures):
        with contextlib.suppress(CoroutineError):
            while True:
                futures.append(scheduler.submit(int))
                time.sleep(0.0001)

    for _ in range(20):
        futures = []
        with ThreadHost() as host:
            client = threading.Thread(target=flood, args=[Scheduler(host), futures])
            client.start()
            time.sleep(0.002)
        client.join()
        assert not wait(futures, timeout=30).not_done


def test_a_tk_that_cannot_watch_a_socket_is_polled(window):
    class LikeWindows:
        tk = None

        def __getattr__(self, name):
            return getattr(frame, name)

        def __str__(self):
            return str(frame)

    import tkinter

    frame = tkinter.Frame(window)
    host = TkHost(LikeWindows())
    with Scheduler(host) as scheduler:
        task = scheduler.start_soon(lambda: (tasks.to_thread(int, "7"), window.quit())[0])
        window.mainloop()
    spent = host.call_later(60, int)
    frame.destroy()
    spent.cancel()
    assert (task.result(), window.tk.call("after", "info")) == (7, "")


def test_a_task_may_close_its_own_host():
    with ThreadHost() as host:
        thread = Scheduler(host).submit(lambda: host.close() or threading.current_thread())
        thread.result(30).join(30)
    assert not thread.result().is_alive()


def test_a_worker_that_closes_a_tk_scheduler_waits_for_a_slow_clean_up(window):
    def slow():
        try:
            window.after(0, closer.start)
            tasks.sleep(60)
        finally:
            with tasks.CancelScope(shield=True):
                tasks.sleep(0.3)
            log.append("unwound")

    def poll():
        window.quit() if "closed" in log else window.after(10, poll)

    scheduler, log = Scheduler(TkHost(window)), []
    closer = threading.Thread(target=lambda: (scheduler.close(), log.append("closed")))
    scheduler.start_soon(slow)
    poll()
    window.mainloop()
    closer.join()
    assert log == ["unwound", "closed"]


def test_a_worker_that_closes_the_scheduler_of_a_destroyed_window_does_not_hang(display):
    import tkinter

    window, log = kept(tkinter.Tk()), []
    with Scheduler(TkHost(window)) as scheduler:
        scheduler.start_soon(sleeper, log)
        scheduler.start_soon(window.destroy)
        window.mainloop()
        on_thread(scheduler.close)
        assert log == []
    assert log == ["unwound"]
