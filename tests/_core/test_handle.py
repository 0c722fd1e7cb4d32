"""Subclasses of the public classes, and a close that races the start."""

import contextlib
import gc
import sys
import threading

import pytest

from stackful import Coroutine, CoroutineError, Feeder, Generator, yield_
from tests.support import counting, started


def awkward(base, log):
    class Awkward(base):
        def __new__(cls, name, body):
            return super().__new__(cls)

        def __init__(self, name, body):
            super().__init__(body)
            self.name = name

        def __repr__(self):
            return self.name

        def __bool__(self):
            return False

        def __del__(self):
            log.append(f"{self.name} finalised")

    return Awkward


@pytest.mark.parametrize("base", [Generator, Coroutine, Feeder])
@pytest.mark.parametrize("in_a_cycle", [False, True])
def test_a_dropped_subclass_is_closed_and_finalised_once(base, in_a_cycle, unraisable):
    def body(file=None):
        try:
            file.read() if file else yield_()
        finally:
            log.append("closed")
            raise KeyError

    log = []
    made = awkward(base, log)("mine", body)
    made.feed(b"") if base is Feeder else started(made)
    made.cycle = made if in_a_cycle else None
    del made
    gc.collect()
    assert (log, list(Generator(yield_, 1))) == (["mine finalised", "closed"], [1])
    assert [(report.exc_type, type(report.object)) for report in unraisable] == [(KeyError, base)]


def test_a_subclass_can_prefetch_and_keeps_its_own_methods():
    class Doubling(Generator):
        def __init__(self):
            super().__init__(counting, log, prefetch=4)

        def __next__(self):
            return 2 * super().__next__()

    log = []
    g = Doubling()
    assert ([next(g) for _ in range(6)], isinstance(g, Doubling)) == ([0, 2, 4, 6, 8, 10], True)
    del g
    assert log == ["closed"]


def test_a_close_that_races_the_first_resume_wins_or_is_refused():
    def closer():
        while box:
            with contextlib.suppress(CoroutineError, IndexError):
                box[0].close()

    box, interval = [Coroutine(yield_)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    worker = threading.Thread(target=closer)
    worker.start()
    try:
        for _ in range(5000):
            box[0] = Coroutine(lambda: yield_("ran"))
            with contextlib.suppress(CoroutineError):
                assert box[0].resume() == "ran"
    finally:
        box.clear()
        worker.join()
        sys.setswitchinterval(interval)
    assert list(Generator(yield_, 1)) == [1]  # which closes what the other thread dropped


def test_a_close_from_another_thread_at_any_call_of_the_first_resume():
    def attempt(wanted):
        def interlope(frame, event, arg):
            calls.append(event)
            if len(calls) == wanted:
                worker = threading.Thread(target=close)
                worker.start()
                worker.join()

        def close():
            try:
                g.close()
            except (CoroutineError, ValueError) as refusal:
                outcomes.add(type(refusal))

        calls, g = [], Generator(yield_, "ran", isolate=True)  # which starts in Python
        sys.setprofile(interlope)
        try:
            outcomes.add(next(g, "closed first"))
        except ValueError:
            outcomes.add("closed first")
        finally:
            sys.setprofile(None)
        g.close()
        return len(calls) >= wanted

    outcomes, wanted = set(), 1
    while attempt(wanted):
        wanted += 1
    assert outcomes == {"ran", "closed first", CoroutineError}


def test_prefetching_does_not_look_like_a_new_subclass():
    class Registered(Generator):
        def __init_subclass__(cls, *, tag):
            tags.append(tag)

    tags = []

    class Tagged(Registered, tag="mine"):
        """Its own words."""

    g = Tagged(yield_, 1, prefetch=2)
    assert (list(g), tags) == ([1], ["mine"])
    assert (type(g).__qualname__, type(g).__doc__) == (Tagged.__qualname__, "Its own words.")


def test_a_subclass_may_have_a_name_and_a_ready_flag_of_its_own():
    class Named(Generator):
        __name__ = property(lambda self: "mine")

    g = Named(yield_, 1)
    g._ready = True
    assert (list(g), g.__name__) == ([1], "mine")
