"""The one rule by which a close, a drop and exit end a thread=True body."""

import gc
import queue
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from stackful import Generator, chunks, pull, tasks, yield_
from stackful._core.threaded import closing
from tests.signalling import send_to_main
from tests.support import HAS_GIL, in_task, run_script, started, unix_only

GRACE = 0.05
# Time itself is under test here. A body that pauses this long outlasts the grace on any machine.
PAST_GRACE = 3 * GRACE


@pytest.fixture
def short_grace(monkeypatch):
    monkeypatch.setattr(closing, "GRACE", GRACE)


@pytest.fixture(params=["close", "close in a task", "drop"])
def end(request, no_gc):
    """Ends the one handle in a list."""
    return {
        "close": lambda held: held.pop().close(),
        "close in a task": lambda held: tasks.run(held.pop().close),
        "drop": list.clear,
    }[request.param]


class Quiet:
    """A source that gives one item, and then waits for more."""

    def __init__(self, then=None):
        self.inbox, self.log, self.then = queue.SimpleQueue(), [], then
        self.is_listening = threading.Event()

    def listen(self, emit):
        self.thread = threading.current_thread()
        try:
            emit("first")
            self.is_listening.set()
            for item in iter(self.inbox.get, None):
                emit(item)
            return self.then and self.then()
        finally:
            self.log.append("disconnected")

    def stop(self):
        self.log.append(threading.current_thread())
        self.inbox.put(None)

    def open(self, **options):
        items = started(pull(self.listen, thread=True, prefetch=4, **options))
        assert self.is_listening.wait(30)
        return [items]

    def finish(self):
        self.inbox.put(None)
        self.thread.join()


def test_on_close_ends_a_quiet_source_from_the_closing_thread(end):
    source = Quiet()
    end(source.open(on_close=source.stop))
    assert source.log == [threading.current_thread(), "disconnected"]
    assert not source.thread.is_alive()


def test_on_close_is_not_called_for_a_producer_that_is_not_running():
    calls = []
    pull(print, thread=True, on_close=lambda: calls.append(1)).close()
    with pull(lambda emit: emit(1), thread=True, on_close=lambda: calls.append(2)) as items:
        assert list(items) == [1]
    assert calls == []


def test_on_close_needs_a_thread_and_a_plain_function():
    async def disconnect():
        pass

    with pytest.raises(ValueError, match="thread=True"):
        pull(print, on_close=print)
    with pytest.raises(TypeError, match="async def"):
        pull(print, thread=True, on_close=disconnect)


def test_the_stop_signal_comes_before_on_close_which_is_called_once():
    def on_close():
        with pytest.raises(GeneratorExit):
            emit("late")
        calls.append(stopped.wait(30))

    def source(emit):
        try:
            emit(emit)
        finally:
            stopped.set()

    calls, stopped = [], threading.Event()
    with pull(source, thread=True, on_close=on_close) as items:
        emit = next(items)
    items.close()
    assert calls == [True]


def test_the_error_of_on_close_comes_out_of_close_with_the_producers():
    def stop():
        source.stop()
        raise OSError

    source = Quiet(then=lambda: 1 / 0)
    with pytest.raises(OSError) as caught:
        source.open(on_close=stop).pop().close()
    assert type(caught.value.__cause__) is ZeroDivisionError


def test_in_a_drop_it_goes_to_the_hook(unraisable, no_gc):
    source = Quiet()
    source.open(on_close=lambda: source.stop() or 1 / 0)
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError]


@pytest.mark.usefixtures("short_grace")
def test_a_body_that_is_busy_is_left_with_a_warning_and_its_error_goes_to_the_hook(end, unraisable):
    source = Quiet(then=lambda: 1 / 0)
    held = source.open()
    with pytest.warns(RuntimeWarning, match="on_close=") as warned:
        end(held)
    assert (len(warned), source.log, unraisable) == (1, [], [])
    source.finish()
    assert [report.exc_type for report in unraisable] == [ZeroDivisionError]


@pytest.mark.usefixtures("short_grace")
def test_one_that_has_been_left_is_done_and_is_not_waited_for_again():
    source = Quiet()
    [items] = source.open()
    with pytest.raises(RuntimeWarning):  # as the tests' filter makes it an error
        items.close()
    assert (items.done, items.close(), list(items)) == (True, None, [])
    del items
    source.inbox.put("gets the stop signal")
    source.thread.join()
    assert source.log == ["disconnected"]


@pytest.mark.usefixtures("short_grace")
@pytest.mark.parametrize("stop", [..., False])
def test_so_is_one_that_goes_on_emitting(end, stop):
    def source(emit):
        threads.append(threading.current_thread())
        while not enough.wait(0.001):
            with suppress(GeneratorExit):
                emit()

    threads, enough = [], threading.Event()
    held = [started(pull(source, thread=True, stop=stop, on_close=int))]
    with pytest.warns(RuntimeWarning, match="did not stop"):
        end(held)
    enough.set()
    threads[0].join()


@pytest.mark.usefixtures("short_grace")
def test_so_is_one_whose_worker_took_the_signal():
    def source(emit):
        threads.append(threading.current_thread())
        with ThreadPoolExecutor(1) as pool:
            pool.submit(emit)
            enough.wait(30)

    threads, enough = [], threading.Event()
    with pytest.warns(RuntimeWarning, match="did not stop"):
        started(pull(source, thread=True)).close()
    enough.set()
    threads[0].join()


@pytest.mark.parametrize("kind", ["Generator", "pull", "calls back as it unwinds", "chunks"])
def test_one_that_is_unwinding_is_waited_for(end, kind, monkeypatch):
    def body(send):
        try:
            send(b"x")
        finally:
            if kind in ("calls back as it unwinds", "chunks"):
                with suppress(GeneratorExit):
                    send(b"y")
            threading.Event().wait(PAST_GRACE)
            log.append("committed")

    def signal_and_wait_until_it_is_taken(self, request):
        outcome = signal_close(self, request)
        while not self._refusals:  # or a busy machine could use up the short grace
            threading.Event().wait(0.001)
        return outcome

    signal_close, log = closing.ClosableBody._signal, []
    monkeypatch.setattr(closing, "GRACE", GRACE)
    monkeypatch.setattr(closing.ClosableBody, "_signal", signal_and_wait_until_it_is_taken)
    make = {
        "Generator": lambda: Generator(body, yield_, thread=True),
        "chunks": lambda: chunks(lambda file: body(file.write), size=1, thread=True),
    }.get(kind, lambda: pull(body, thread=True))
    end([started(make())])
    assert log == ["committed"]


@pytest.mark.usefixtures("short_grace")
def test_so_is_one_whose_on_close_has_returned(end):
    source = Quiet(then=lambda: threading.Event().wait(PAST_GRACE))
    end(source.open(on_close=source.stop))
    assert source.log[-1] == "disconnected"


@in_task
def test_other_tasks_run_while_one_waits_for_a_close():
    source = Quiet()
    [items] = source.open()
    tasks.gather(items.close, source.stop)
    assert source.log[-1] == "disconnected"


@pytest.mark.parametrize("prefetch", [0, 4])
def test_a_close_from_another_thread_ends_a_loop_that_is_waiting(prefetch):
    source = Quiet()
    items = pull(source.listen, thread=True, prefetch=prefetch, on_close=source.stop)
    with ThreadPoolExecutor(1) as pool:
        assert next(items) == "first"
        rest = pool.submit(list, items)
        assert source.is_listening.wait(30)
        items.close()
        assert (rest.result(), source.log[-1]) == ([], "disconnected")


def test_a_busy_writer_gets_the_signal_at_its_next_write_though_no_chunk_is_full():
    def write(file):
        try:
            while True:
                began.set()
                file.write(b"x")
        finally:
            log.append("unwound")

    log, began = [], threading.Event()
    with chunks(write, size=2**60, thread=True) as pieces:
        while not began.is_set():
            with tasks.move_on_after(0.001):
                next(pieces)
    assert log == ["unwound"]


def test_control_c_ends_the_wait_for_good(unraisable):
    def body():
        try:
            yield_(threading.current_thread())
        finally:
            send_to_main(signal.SIGINT)
            go_on.wait(30)
            raise KeyError

    go_on, g = threading.Event(), Generator(body, thread=True)
    own = next(g)
    with pytest.raises(KeyboardInterrupt):
        g.close()
    del g
    go_on.set()
    own.join()
    assert [report.exc_type for report in unraisable] == [KeyError]


@pytest.mark.usefixtures("short_grace")
def test_a_collection_does_not_wait_for_ever_for_a_lock_that_its_thread_holds(no_gc):
    def source(emit):
        try:
            emit(threading.current_thread())
        finally:
            with lock:
                log.append("unwound")

    lock, log, cycle = threading.RLock(), [], [pull(source, thread=True, on_close=int)]
    own = next(cycle[0])
    cycle.append(cycle)
    with lock:
        del cycle
        gc.collect()
    own.join()
    assert log == ["unwound"]


@pytest.mark.skipif(not HAS_GIL, reason="there an object is freed on the thread that made it")
def test_a_drop_by_the_body_itself_does_not_wait():
    def source(emit):
        emit(threading.current_thread())
        go_on.wait(30)
        held.clear()
        with pytest.raises(GeneratorExit):
            emit()
        log.append("stopped")

    log, go_on, held = [], threading.Event(), [pull(source, thread=True, prefetch=1)]
    own = next(held[0])
    go_on.set()
    own.join()
    assert log == ["stopped"]


AT_EXIT = """
    import queue, threading, time, warnings
    from concurrent.futures import ThreadPoolExecutor
    from stackful import pull
    from stackful._core.threaded import closing
    warnings.simplefilter("always")
    warnings.showwarning = lambda message, *rest: print("on_close=" in str(message))
    inbox = queue.SimpleQueue()
    def listen(emit):
        try:
            emit("first")
            inbox.get()
        finally:
            time.sleep(0.2)
            print("committed")
"""


def test_exit_waits_for_one_that_is_unwinding():
    assert run_script(f"""{AT_EXIT}
    closing.GRACE = 0.05
    next(held := pull(listen, thread=True, prefetch=1, on_close=lambda: inbox.put(None)))
    """) == ["committed"]


def test_exit_leaves_one_that_is_busy():
    assert run_script(f"""{AT_EXIT}
    closing.GRACE = 0.05
    next(held := pull(listen, thread=True, prefetch=1))
    """) == ["True"]


def test_exit_waits_for_one_that_was_left_and_has_since_begun_to_unwind():
    assert run_script(f"""{AT_EXIT}
    closing.GRACE = 0.05
    def late(emit):
        emit("first"), inbox.get()
        try: emit("second")
        finally: unwinding.set(), time.sleep(0.2), print("committed")
    unwinding = threading.Event()
    with pull(late, thread=True, prefetch=1) as items:
        next(items)
    inbox.put(None), unwinding.wait()
    """) == ["True", "committed"]


def test_exit_calls_on_close_before_it_joins_a_quiet_worker():
    assert run_script(f"""{AT_EXIT}
    def on_a_worker(emit):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(listen, emit)
    next(held := pull(on_a_worker, thread=True, prefetch=1, on_close=lambda: inbox.put(None)))
    """) == ["committed"]


def test_exit_releases_a_worker_once_the_thread_that_was_reading_has_ended():
    assert run_script(f"""{AT_EXIT}
    def on_a_worker(emit):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: [emit(n) for n in range(99)])
        print("unwound")
    def read():
        print(next(items)), begun.set(), threading.main_thread().join(0.2), print(next(items))
    items, begun = pull(on_a_worker, thread=True), threading.Event()
    threading.Thread(target=read).start()
    begun.wait()
    """) == ["0", "1", "unwound"]


@unix_only("fork")
def test_a_forked_child_leaves_its_block_in_silence():
    assert run_script("""
        import os, sys, warnings
        from stackful import pull
        warnings.simplefilter("ignore", DeprecationWarning)
        with pull(lambda emit: [emit(n) for n in range(3)], thread=True) as items:
            next(items)
            if not os.fork():
                sys.exit()
            print(os.wait()[1], *items)
    """) == ["0 1 2"]
