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
from tests.support import after_sleep, failing_clean_up, sleeper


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


def test_a_tasks_exit_does_not_end_the_host(caplog):
    with ThreadHost() as host, Scheduler(host) as scheduler:
        scheduler.submit(scheduler.start_soon, after_sleep, 0, SystemExit())
        assert scheduler.submit(after_sleep, 0.05, "alive").result(30) == "alive"
    assert "tried to stop" in caplog.text


@pytest.fixture
def window(display):
    import tkinter

    root = tkinter.Tk()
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

    window, log = tkinter.Tk(), []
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
