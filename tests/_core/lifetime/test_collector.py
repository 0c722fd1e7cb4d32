"""What finalisers may do while the cycle collector runs."""

import gc
import threading

import pytest

from stackful import CoroutineError, Generator, yield_
from tests.support import ROOT, counting, run_python, run_script, started, unix_only


class Garbage:
    def __init__(self, finaliser):
        self.cycle, self.finaliser = self, finaliser

    def __del__(self):
        self.finaliser()


def test_a_finaliser_may_run_new_generators():
    seen = []
    Garbage(lambda: seen.extend(Generator(lambda: yield_(list(Generator(yield_, 1))))))
    gc.collect()
    assert seen == [[1]]


def test_a_finalisers_close_of_an_older_generator_happens_as_the_collection_ends():
    log = []
    g = started(Generator(counting, log))
    Garbage(lambda: (g.close(), log.append("finaliser")))
    gc.collect()
    assert (log, g.done) == (["finaliser", "closed"], True)


def test_a_finaliser_may_neither_resume_an_older_generator_nor_yield(unraisable):
    def body():
        Garbage(yield_)
        gc.collect()
        yield_("went on")

    g = started(Generator(counting, []))
    Garbage(g.__next__)
    gc.collect()
    assert (next(g), list(Generator(body))) == (1, ["went on"])
    assert [report.exc_type for report in unraisable] == [CoroutineError] * 2
    assert all("cycle collector" in str(report.exc_value) for report in unraisable)


def test_another_threads_collection_is_no_obstacle():
    inside, leave = threading.Event(), threading.Event()
    g = started(Generator(counting, []))
    collector = threading.Thread(
        target=lambda: (Garbage(lambda: (inside.set(), leave.wait())) and None, gc.collect())
    )
    collector.start()
    inside.wait()
    try:
        assert next(g) == 1
    finally:
        leave.set()
        collector.join()


@pytest.mark.untraced
@unix_only("interval timers, and no thread can send a signal during a collection")
def test_watching_the_collector_does_not_swallow_control_c():
    assert (
        run_script("""
        import gc, signal, stackful
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        ballast = [[] for _ in range(200_000)]
        for _ in range(10):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.002)
                for _ in range(100):
                    gc.collect()
                print("lost")
            except KeyboardInterrupt:
                pass
    """)
        == []
    )


def test_a_put_off_close_runs_though_another_collector_callback_follows_ours(no_gc):
    class Owner:
        def __del__(self):
            for generator in generators:
                generator.close()
            gc.callbacks.append(theirs)

    def theirs(phase, info):
        log.append(phase)

    log = []
    generators = [started(Generator(counting, log)) for _ in range(2)]
    owner = Owner()
    owner.itself = owner
    del owner
    gc.collect()
    gc.collect()
    gc.callbacks.remove(theirs)
    gc.collect()
    assert log == ["closed", "closed", "stop", "start", "stop"]


@pytest.mark.parametrize("removal", ["clear()", "__setitem__(slice(None), [lambda *_: 0])"])
def test_finalisers_are_still_guarded_once_our_callbacks_have_been_removed(removal):
    assert run_script(f"""
        import gc
        from stackful import *
        def body():
            try:
                while True: yield_()
            finally:
                print("closed")
        class Garbage:
            def __del__(self):
                try: next(g)
                except CoroutineError: print("refused")
        g, kept = Generator(body), gc.callbacks[:]
        next(g)
        for _ in "ab":
            gc.callbacks.{removal}
            garbage = Garbage()
            garbage.cycle, garbage.own = garbage, Generator(body)
            next(garbage.own)
            gc.callbacks.{removal}
            del garbage
            gc.collect()
        print(next(g))
    """) == ["refused", "closed", "refused", "closed", "None", "closed"]


@pytest.mark.untraced
@pytest.mark.timeout(400)
@pytest.mark.parametrize("stride", [29, pytest.param(1, marks=pytest.mark.stress)])
def test_a_collection_at_each_line_of_the_library(stride):
    process = run_python(ROOT / "tests/_core/collect_at_each_line.py", stride, timeout=400)
    assert (process.returncode, process.stderr, process.stdout) == (0, "", "True\n")


@pytest.mark.parametrize("pure", ["0", "1"], ids=["C", "pure"])
def test_a_drop_closes_at_once_on_a_thread_with_a_small_stack(monkeypatch, pure):
    monkeypatch.setenv("STACKFUL_PURE", pure)
    assert run_script("""
        import threading
        from stackful import Generator
        from tests.support import counting

        log = []
        threading.stack_size(128 * 1024)
        worker = threading.Thread(target=lambda: log.append(next(Generator(counting, log))))
        worker.start(), worker.join()
        print(log)
    """) == ["['closed', 0]"]


@pytest.mark.parametrize("place", range(4))
def test_no_thread_takes_the_start_of_anothers_collection_for_its_own(place, no_gc):
    """Without the GIL, other threads run between any two of the collector's callbacks."""

    def pause(phase, info):
        if phase == "start":
            paused.set()
            go_on.wait()

    paused, go_on, other = threading.Event(), threading.Event(), threading.Thread(target=gc.collect)
    with started(Generator(counting, [])) as g:
        gc.collect(0)
        gc.callbacks.insert(place, pause)
        other.start()
        try:
            paused.wait()
            assert next(g) == 1
        finally:
            go_on.set()
            other.join()
            gc.callbacks.remove(pause)
