"""Clean-up always runs: on a drop, and at the end of a thread."""

import contextvars
import gc
import threading
import weakref

import pytest

from stackful import Coroutine, CoroutineError, Generator, chunks, current, pull, transfer, yield_
from stackful._core import chain
from stackful._core.lifetime import threads
from stackful._core.lifetime.threads import close_unattended
from tests.support import HAS_GIL, counting, items_before, on_thread, run_script, started


def test_dropping_the_last_reference_closes_at_once(thread, no_gc):
    log = []
    started(Generator(counting, log, thread=thread))
    started(Coroutine(counting, log))
    started(pull(lambda emit: counting(log), item=str, thread=thread))
    assert log == ["closed"] * 3


def test_a_stored_emit_or_file_does_not_keep_its_generator(thread, no_gc):
    kept = []
    for made in (
        pull(lambda emit: (kept.append(emit), emit()), thread=thread),
        chunks(lambda file: (kept.append(file), file.write(b"x")), size=1, thread=thread),
    ):
        reference = weakref.ref(started(made))
    del made
    assert reference() is None
    for late in (kept[0], kept[1].write):
        with pytest.raises(GeneratorExit):
            late(b"y")


def test_weak_references_are_dead_when_the_finally_runs(thread):
    seen = []

    def body():
        try:
            yield_()
        finally:
            seen.append(reference())

    g = started(Generator(body, thread=thread))
    reference = weakref.ref(g)
    del g
    assert seen == [None]


def test_current_still_answers_in_a_dropped_coroutine():
    seen = []

    def body():
        try:
            yield_()
        finally:
            seen.append(current().state.value)

    started(Coroutine(body))
    assert seen == ["running"]


def test_an_error_while_closing_on_a_drop_goes_to_the_unraisable_hook(thread, unraisable):
    def body():
        try:
            yield_()
        finally:
            raise KeyError("in finally")

    started(Generator(body, thread=thread))
    [report] = unraisable
    assert (report.exc_type, report.err_msg, type(report.object)) == (KeyError, None, Generator)


def test_ignoring_a_drop_is_reported(thread, unraisable):
    def body():
        try:
            yield_()
        except GeneratorExit:
            yield_()

    started(Generator(body, thread=thread))
    assert [str(report.exc_value) for report in unraisable] == ["generator ignored GeneratorExit"]


def test_a_failing_unraisable_hook_does_not_lose_the_error():
    assert run_script("""
        import io, sys
        from stackful import *
        def body():
            try: yield_()
            finally: raise KeyError("kept")
        sys.unraisablehook, sys.stderr = lambda report: 1 / 0, io.StringIO()
        next(Generator(body))
        print("KeyError: 'kept'" in sys.stderr.getvalue())
    """) == ["True"]


def test_a_close_caused_by_a_drop_cannot_yield_outwards(unraisable):
    def inner(emit):
        try:
            yield_()
        finally:
            emit("too late")

    def push(emit):
        started(Generator(inner, emit))
        with started(Generator(inner, emit)):
            emit("first")

    assert items_before(CoroutineError, "closed by a drop", pull(push)) == ["first", "too late"]
    [report] = unraisable
    assert "`with`" in str(report.exc_value)


def test_a_coroutine_belongs_to_the_thread_that_first_resumes_it():
    assert on_thread(list, Generator(yield_, 1)) == [1]
    assert list(on_thread(Generator, yield_, 2)) == [2]


def test_another_thread_is_refused_and_the_generator_is_unharmed():
    g = started(Generator(counting, []))
    for misuse in (g.__next__, g.close, lambda: g.throw(KeyError())):
        with pytest.raises(CoroutineError, match=r"from thread 'other'.*pass thread=True"):
            on_thread(misuse)
    assert next(g) == 1


def test_thread_end_closes_what_is_suspended_on_that_thread_newest_first():
    log, kept = [], []

    def body(name):
        try:
            yield_()
        finally:
            log.append((name, threading.get_ident()))

    def work():
        kept.extend(started(Generator(body, name)) for name in "abc")
        return threading.get_ident()

    ident = on_thread(work)
    assert log == [(name, ident) for name in "cba"]
    with pytest.raises(CoroutineError, match=r"its thread 'other' ended.*thread=True"):
        next(kept[0])


def test_a_drop_on_another_thread_is_closed_by_the_owner_at_its_next_switch():
    log = []
    box, other = [started(Generator(counting, log))], started(Generator(counting, []))
    on_thread(box.clear)
    # Without the GIL, CPython leaves the freeing itself to the thread that made the object.
    assert log == ([] if HAS_GIL else ["closed"])
    next(other)
    assert log == ["closed"]


def test_one_owned_by_a_cycle_is_closed_by_the_collector(thread):
    log = []
    cycle = [started(Generator(counting, log, thread=thread))]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert log == ["closed"]


@pytest.mark.stress
@pytest.mark.untraced
def test_200_000_started_and_dropped_leave_memory_flat_without_the_collector():
    assert run_script("""
        import gc, sys
        from stackful import *
        gc.disable()
        def fails():
            yield_()
            raise KeyError
        def churn(rounds):
            for _ in range(rounds):
                next(Generator(yield_))
                Coroutine(yield_).resume()
                next(pull(lambda emit: emit(), item=list))
                g = Generator(fails)
                next(g)
                try: next(g)
                except KeyError: pass
        churn(1000)
        before = sys.getallocatedblocks(), len(gc.get_objects())
        churn(50_000)
        print(sys.getallocatedblocks() - before[0] < 200, len(gc.get_objects()) - before[1] < 200)
    """) == ["True True"]


@pytest.mark.untraced
def test_ended_threads_leave_nothing_behind():
    def churn(count):
        for _ in range(count):
            on_thread(lambda: started(Generator(yield_)))
        gc.collect()
        return len(gc.get_objects())

    assert -churn(20) + churn(300) < 100


@pytest.mark.parametrize("verb", ["close", "transfer"])
def test_a_drop_on_another_thread_is_served_before_the_next_close_or_transfer(verb):
    def drop_and_transfer():
        on_thread(box.clear)
        transfer(Coroutine(log.append, "next"))

    log = []
    other = started(Generator(counting, log, "next"))
    box = [started(Generator(counting, log, "dropped"))]
    if verb == "close":
        on_thread(box.clear)
        other.close()
    else:
        Coroutine(drop_and_transfer).resume()
    assert log == ["dropped", "next"]


def test_closing_one_that_a_queued_drop_closes_first_runs_its_clean_up_once():
    def owner():
        with inner:
            yield_()

    log = []
    inner, box = started(Generator(counting, log)), []
    box.append(started(Generator(owner)))
    on_thread(box.clear)
    assert (inner.close(), log) == (None, ["closed"])


def test_a_body_whose_handle_is_dropped_as_it_runs_can_keep_itself():
    def body():
        box.append(current())
        yield_("kept")
        return "resumed"

    box = []
    with Coroutine(lambda: transfer(Coroutine(body))) as first:
        assert (first.resume(), box.pop().resume()) == ("kept", "resumed")


def test_at_thread_end_one_that_a_later_one_has_closed_is_not_closed_again():
    def work():
        def owner():
            with inner:
                yield_()

        inner = started(Generator(counting, log))
        return started(Generator(owner))

    log = []
    assert (on_thread(work).done, log) == (True, ["closed"])


def test_an_ended_threads_main_greenlet_is_not_freed_under_us():
    """gc.freeze() hides our reference from greenlet, as a collection on another thread can."""
    assert run_script("""
        import gc, threading, time, weakref
        from greenlet import getcurrent
        from stackful import Coroutine, _core
        def work():
            global record, main
            Coroutine(int).resume()
            record, main = _core.running().thread, weakref.ref(getcurrent())
            gc.freeze()
        thread = threading.Thread(target=work)
        thread.start(), thread.join()
        for _ in range(20):  # greenlet tidies up after the thread at some later time
            time.sleep(0.01)
        gc.unfreeze(), gc.collect()
        print(main() is record.pool.main)
    """) == ["True"]


@pytest.mark.parametrize("kind", [Coroutine, Generator])
@pytest.mark.parametrize("moment", ["Envelope", "lend_context"])
def test_thread_end_goes_on_if_a_collection_closes_one_just_before_it(kind, moment, monkeypatch):
    place = threads if moment == "Envelope" else chain
    original, log, kept = getattr(place, moment), [], []

    def interloper(*args, **kwargs):
        monkeypatch.undo()
        close_unattended(kept[-1]._fiber)  # as the end of a collection does
        return original(*args, **kwargs)

    def work():
        kept.extend(contextvars.Context().run(started, kind(counting, log, n)) for n in "ab")
        monkeypatch.setattr(place, moment, interloper)

    on_thread(work)
    assert (log, getattr(place, moment)) == (["b", "a"], original)


def test_clean_up_at_a_threads_end_runs_as_that_thread_with_its_local_values():
    def body():
        try:
            yield_()
        finally:
            seen.append((local.value, threading.current_thread().name))

    def work():
        local.value = "still here"
        return started(Generator(body))

    local, seen, before = threading.local(), [], threading.enumerate()
    assert on_thread(work).done
    assert (seen, threading.enumerate()) == ([("still here", "other")], before)
