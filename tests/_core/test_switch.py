"""Symmetric transfer, and the switch among other greenlet users and interruptions."""

import signal
import sys

import greenlet
import pytest

from stackful import Coroutine, CoroutineError, Generator, State, no_yield, transfer, yield_
from tests.signalling import SIGUSR1, send_soon
from tests.support import counting, run_script, started, unix_only


def test_the_target_takes_the_callers_place_under_the_same_resumer():
    b = Coroutine(lambda: ("b returns", yield_("b yields")))
    a = Coroutine(lambda: ("a returns", transfer(b)))
    assert (a.resume(), a.state, b.state) == ("b yields", State.SUSPENDED, State.SUSPENDED)
    assert (a.resume(1), b.resume(2)) == (("a returns", 1), ("b returns", 2))


def test_the_resumer_gets_what_the_target_returns_or_raises():
    def body():
        transfer(Coroutine(lambda: "returned"))
        transfer(co=Coroutine(lambda: 1 / 0), value=None)

    with Coroutine(body) as a:
        assert (a.resume(), a.done) == ("returned", False)
        with pytest.raises(ZeroDivisionError):
            a.resume()
        assert not a.done


def test_one_suspended_by_yield_continues_by_transfer():
    b = started(Coroutine(lambda: yield_() + 1))
    with Coroutine(transfer, b, 41) as a:
        assert a.resume() == 42


def test_a_long_ring_grows_no_stack():
    def member(i):
        count = yield_()
        while count < 50_000:
            count = transfer(ring[(i + 1) % len(ring)], count + 1)
        return count

    ring = [started(Coroutine(member, i)) for i in range(2000)]
    assert ring[0].resume(0) == 50_000
    for co in ring:
        co.close()


def test_transfer_to_oneself_returns_the_value():
    co = Coroutine(lambda: transfer(co, 5))
    assert co.resume() == 5


def test_transfer_is_resume_where_there_is_no_current_coroutine():
    assert transfer(Coroutine(lambda: 1)) == 1
    assert list(Generator(lambda: yield_(transfer(Coroutine(lambda: 2))))) == [2]


def test_transfer_continues_a_held_chain():
    def held_body():
        return held.yield_() * 2

    held = Coroutine(lambda: Coroutine(held_body).resume())
    with Coroutine(transfer, started(held), 4) as a:
        assert a.resume() == 8


def test_a_refused_transfer_changes_nothing():
    def body():
        with pytest.raises(CoroutineError, match="already on a chain"):
            transfer(outer)
        with pytest.raises(CoroutineError, match="check `done`"):
            transfer(started(Coroutine(int)))
        with pytest.raises(TypeError, match="just-started"):
            transfer(Coroutine(lambda: 0), 1)
        with pytest.raises(TypeError, match="takes a Coroutine"):
            transfer(Generator(int))
        with no_yield(), pytest.raises(CoroutineError, match="no_yield"):
            transfer(other)
        return "unharmed"

    other = started(Coroutine(yield_))
    outer = Coroutine(lambda: Coroutine(body).resume())
    assert (outer.resume(), other.resume(1)) == ("unharmed", 1)


def test_a_closing_coroutine_cannot_transfer():
    def body():
        try:
            yield_()
        finally:
            transfer(other)

    with started(Coroutine(yield_)) as other, pytest.raises(CoroutineError, match="being closed"):
        started(Coroutine(body)).close()


def test_one_dropped_while_it_runs_goes_on_and_is_closed_once_suspended(no_gc):
    log, middle = [], []

    def last():
        middle.clear()  # its frame held the only reference to this coroutine
        log.append("still running")
        counting(log)

    middle.append(Coroutine(lambda: transfer(Coroutine(last))))
    with Coroutine(lambda: transfer(middle[0])) as first:
        first.resume()
    assert log == ["still running", "closed"]


def test_a_library_that_switches_away_and_back_to_the_resumer_reaches_the_body():
    driver = greenlet.getcurrent()
    outer = greenlet.greenlet(lambda: list(Generator(lambda: yield_(driver.switch("ask")))))
    assert outer.switch() == "ask"
    assert outer.switch("answer") == ["answer"]


def test_an_exception_thrown_at_the_resumer_is_sent_inwards():
    driver = greenlet.getcurrent()

    def inner():
        try:
            driver.switch()
        except KeyError:
            yield_("caught inside")

    outer = greenlet.greenlet(lambda: list(Generator(lambda: yield_(list(Generator(inner))))))
    outer.switch()
    assert outer.throw(KeyError) == [["caught inside"]]


def test_an_exception_thrown_at_a_suspended_stack_leaves_the_coroutine_usable():
    co = Coroutine(lambda: yield_(greenlet.getcurrent()))
    with pytest.raises(KeyError):
        co.resume().throw(KeyError)
    assert co.resume(1) == 1


@unix_only("interval timers")
def test_a_signal_handler_may_use_generators_at_any_instant():
    handled = []
    side = Generator(counting, [])
    previous = signal.signal(
        signal.SIGVTALRM, lambda *_: side.gi_running or handled.append(next(side))
    )
    signal.setitimer(signal.ITIMER_VIRTUAL, 1e-4, 1e-4)
    try:
        with side, Generator(counting, []) as main:
            for expected, value in enumerate(main):
                assert value == expected
                if len(handled) >= 100:
                    break
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert sorted(handled) == list(range(len(handled)))


def test_the_handler_of_a_signal_from_another_thread_may_use_generators():
    handled = []
    previous = signal.signal(SIGUSR1, lambda *_: handled.append(next(side)))
    try:
        with Generator(counting, []) as side, Generator(counting, []) as main:
            values = enumerate(main)
            for count in range(20):
                send_soon(SIGUSR1, 0)
                while len(handled) == count:
                    expected, value = next(values)
                    assert value == expected
    finally:
        signal.signal(SIGUSR1, previous)
    assert handled == list(range(20))


@pytest.mark.untraced
@pytest.mark.parametrize("rounds", [400, pytest.param(2000, marks=pytest.mark.stress)])
def test_control_c_at_any_instant_leaves_every_coroutine_usable_or_done(rounds):
    assert run_script(f"""
        import random, signal, sys, time
        from stackful import *
        from tests.signalling import SIGALRM, alarm

        signal.signal(SIGALRM, signal.default_int_handler)
        lost = []  # in a finaliser an interrupt can only be reported
        sys.unraisablehook = lambda report: lost.append(report.exc_type)
        random.seed(1)

        def forever():
            while True:
                yield_(1)

        def nested(emit):
            with Generator(lambda: [emit(1) for _ in iter(int, 1)]) as inner:
                next(inner)

        def bounce(pair, i):
            while True:
                transfer(pair[1 - i])
                yield_(1)

        def short():
            yield_(1)
            raise KeyError

        def work():  # its own function: some CPythons leave a loop's last jump outside a try
            while not lost:
                for g in kept:
                    next(g)
                pair[0].resume()
                made.append(Generator(short))
                next(made[-1])
                try:
                    next(made[-1]) if len(made) % 2 else made[-1].close()
                except KeyError:
                    pass
                # On 3.11, a signal that comes as a thread with a greenlet ends can stay pending
                # until the main thread next takes the GIL.
                if len(made) % 500 == 0:
                    time.sleep(0)

        for _ in range({rounds}):
            pair = []
            pair += [Coroutine(bounce, pair, 0), Coroutine(bounce, pair, 1)]
            made = [Generator(forever), pull(nested), pull(nested, prefetch=3)]
            made.append(Generator(forever, thread=True)) if random.random() < 0.2 else None
            kept = made[:]
            next(made[-1])
            lost.clear()
            try:
                alarm(random.uniform(1e-6, 4e-4))
                work()
            except KeyboardInterrupt:
                pass
            assert set(lost) <= {{KeyboardInterrupt}}, lost
            for co in pair:
                assert co.state in (State.CREATED, State.SUSPENDED, State.DONE), co
                co.close()
            for g in made:
                try:
                    assert g.done or next(g, 1) == 1
                except KeyError:
                    assert g.done
                assert not g.gi_running, g
                g.close()
                assert g.done
        print(current(), list(Generator(yield_, "sound")))
    """) == ["None ['sound']"]


@pytest.mark.parametrize("patch", ["none", "before", "after"])
def test_it_works_inside_gevents_greenlets(patch):
    assert run_script(f"""
        from gevent import monkey
        if {patch == "before"}: monkey.patch_all()
        from stackful import *
        if {patch == "after"}: monkey.patch_all()
        import gevent, gevent.local, warnings

        def body(name):
            for i in range(3):
                gevent.sleep(0.001)
                yield_((name, i))

        jobs = [gevent.spawn(list, Generator(body, name)) for name in "ab"]
        print([job.get() == [(name, i) for i in range(3)] for job, name in zip(jobs, "ab")])

        shared = Generator(body, "s")
        print([gevent.spawn(next, shared).get()[1] for _ in range(3)])

        def slow():
            try:
                gevent.sleep(60)
            finally:
                print("unwound")

        def limited():
            with gevent.Timeout(0.01, False):
                next(Generator(slow))
            return "timed out"

        print(gevent.spawn(limited).get())
        job = gevent.spawn(next, Generator(slow))
        gevent.sleep(0.001)
        job.kill()

        local = gevent.local.local()
        Coroutine(setattr, local, "x", 1).resume()
        print(Coroutine(hasattr, local, "x").resume())
        print(len(list(Generator(body, "t", thread=True))))
    """) == ["[True, True]", "[0, 1, 2]", "unwound", "timed out", "unwound", "False", "3"]


def test_coverage_sees_the_lines_after_a_switch(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "from stackful import *\n"
        "def body():\n    yield_(1)\n    yield_(2)\n    return 3\n"
        "for value in Generator(body):\n    last = value\n"
        "def unused():\n    pass\n"
    )
    assert run_script(f"""
        import coverage, runpy
        cover = coverage.Coverage(None, config_file=False, concurrency=["greenlet", "thread"])
        cover.start()
        runpy.run_path({str(program)!r})
        cover.stop()
        print(cover.analysis({str(program)!r})[2])
    """) == ["[9]"]


def test_pdb_steps_over_a_yield():
    lines = run_script("""
        import io, pdb, sys
        from stackful import *
        def body():
            pdb.Pdb(stdin=keys, stdout=sys.stdout).set_trace()
            got = yield_(1)
            got += 1
            yield_(got)
        g, keys = Generator(body), io.StringIO("until 8\\np got\\ncontinue\\n")
        print("result", next(g), g.send(41))
    """)
    assert any(line.endswith("42") and "Pdb" in line for line in lines)
    assert lines[-1].endswith("result 1 42")


def test_a_tracer_sees_a_whole_chain():
    names = set()

    def tracer(frame, event, arg):
        names.add(frame.f_code.co_name)
        return tracer

    previous = sys.gettrace()
    sys.settrace(tracer)
    try:
        with Generator(counting, []) as g:
            values = [next(g), next(g)]
    finally:
        sys.settrace(previous)
    assert (values, "counting" in names) == ([0, 1], True)


@pytest.mark.parametrize("start", ["sys.settrace(lambda *_: None)", "cProfile.Profile().enable()"])
def test_a_tool_that_starts_late_does_not_upset_a_suspended_body(start):
    assert run_script(f"""
        import cProfile, sys
        from stackful import *
        def body():
            try: yield_()
            finally: print("closed")
        g = Generator(body)
        next(g)
        {start}
        g.close()
    """) == ["closed"]
