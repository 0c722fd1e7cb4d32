"""On a further stack, all is as in a plain call."""

import contextlib
import gc
import sys
import traceback
import weakref
from contextvars import Context, ContextVar
from itertools import count

import greenlet
import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    current,
    debug,
    deep,
    no_yield,
    pipe,
    pull,
    tasks,
    transfer,
    yield_,
    yield_from,
)
from stackful._base import is_users
from stackful._core import running
from stackful._core.deep import further
from stackful.lua import coroutine
from tests.support import SEES_STACKS, counting, in_task, on_thread, run_script, started

FAR = 3000
sees_stacks = pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")
setting = ContextVar("setting", default="none")


@deep
def down(n, leaf):
    return down(n - 1, leaf) if n else leaf()


def far(leaf):
    return down(FAR, leaf)


def fail(error):
    raise error


@pytest.mark.parametrize("where", [far, lambda leaf: on_thread(far, leaf)], ids=["main", "thread"])
def test_plain_code_stays_plain_code(where):
    def leaf():
        with pytest.raises(CoroutineError, match="no coroutine here"):
            yield_()
        return current(), list(Generator(far, lambda: yield_(1))), tasks.gather(lambda: far(int))

    assert where(leaf) == (None, [1], [0])


def test_the_generator_protocol_reaches_the_leaf(thread):
    def leaf():
        try:
            yield_(yield_("first"))
        except KeyError:
            yield_from(Generator(counting, log))

    log = []
    g = Generator(far, leaf, thread=thread)
    assert [next(g), g.send("sent"), g.throw(KeyError), next(g)] == ["first", "sent", 0, 1]
    g.close()
    assert (log, g.done) == (["closed"], True)


def test_a_yield_at_every_level_on_the_way_down_and_up():
    @deep
    def walk(n):
        yield_(n)
        return n and (walk(n - 1), yield_(-n))

    assert list(Generator(walk, 500)) == [*range(500, -501, -1)]


def test_it_transfers_and_suspends_an_outer_coroutine():
    def leaf():
        return current(), transfer(other, 1), list(Generator(far, lambda: main.yield_("named")))

    with Coroutine(far, leaf) as main, Coroutine(lambda n: far(lambda: transfer(main, n))) as other:
        assert (main.resume(), main.resume()) == ("named", (main, 1, []))


@pytest.mark.parametrize("end", [lambda held: held[0].close(), list.clear], ids=["close", "drop"])
def test_closing_runs_every_finally_innermost_first(end):
    @deep
    def walk(n):
        try:
            return walk(n - 1) if n else yield_()
        finally:
            log.append(n)

    log = []
    end([started(Generator(walk, FAR))])
    assert log == [*range(FAR + 1)]


def test_no_yield_reaches_down():
    def body():
        with no_yield():
            far(yield_)

    with pytest.raises(CoroutineError, match="no_yield"):
        next(Generator(body))


@in_task
def test_a_task_waits_and_is_cancelled_there():
    with tasks.move_on_after(5) as outer:
        assert far(lambda: tasks.gather(lambda: far(lambda: tasks.sleep(2)))) == [None]
        far(lambda: tasks.sleep(10))
    assert (outer.cancelled_caught, tasks.current_time()) == (True, 5)
    assert far(tasks.current_task) is tasks.current_task()


def test_plain_code_waits_there():
    with tasks.move_on_after(0.01) as scope:
        far(lambda: tasks.sleep(60))
    assert scope.cancelled_caught


@pytest.mark.parametrize("kind", [KeyError, StopIteration, GeneratorExit, greenlet.GreenletExit])
def test_an_error_arrives_with_the_traceback_of_a_plain_call(kind):
    error = kind()
    with pytest.raises(kind) as caught:
        far(lambda: fail(error))
    names = [frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)]
    assert (caught.value, error.__context__) == (error, None)
    assert names[1:] == ["far", *["down"] * (FAR + 1), "<lambda>", "fail"]


def test_the_leaf_sees_what_its_caller_handles():
    def body():
        try:
            fail(handled)
        except KeyError:
            before = handled.__traceback__
            assert far(lambda: (yield_(), sys.exception())[1]) is handled
            assert handled.__traceback__ is before
            far(lambda: fail(ValueError()))

    handled = KeyError()
    with pytest.raises(ValueError) as caught:
        list(Generator(body))
    assert (caught.value.__context__, far(sys.exception)) == (handled, None)


@sees_stacks
def test_the_leaf_sees_what_its_present_resumer_handles():
    g = Generator(far, lambda: [yield_(sys.exception()) for _ in "abc"])
    for error in KeyError(), ValueError():
        try:
            raise error
        except Exception:
            assert next(g) is error
    assert list(g) == [None]


def test_context_variables_are_shared_and_follow_the_resumer():
    def body():
        far(lambda: (setting.set("below"), yield_(), setting.set("later")))
        yield_(setting.get())

    first, second = Context(), Context()
    with Generator(body) as g:
        first.run(next, g)
        assert second.run(next, g) == "later"
    assert (first[setting], second[setting]) == ("below", "later")


def test_the_dump_and_tracebacks_show_every_stack():
    with started(Generator(far, yield_)) as g:
        assert (debug.dump().count("in down\n"), debug.live()) == (FAR + 1, [g])
        assert g.gi_frame.f_code is far.__code__
    with tasks.nursery():
        assert far(debug.dump).count("in down\n") == FAR + 1
    assert coroutine.wrap(far)(coroutine.traceback).count("'down'") == FAR + 1


@sees_stacks
@pytest.mark.parametrize("held_at", [FAR, FAR // 2, 0])
def test_the_collector_sees_every_stack(held_at):
    class Walker:
        def __init__(self):
            self.co = started(Generator(self.walk, FAR, None))

        @deep
        def walk(self, n, held):
            try:
                return self.walk(n - 1, [self] if n == held_at else held) if n else yield_()
            finally:
                log.append(self.co.done)

    log, walker = [], Walker()
    gc.collect()
    assert log == []
    gone = weakref.ref(walker)
    del walker
    gc.collect()
    assert (log, gone()) == ([False] * (FAR + 1), None)


def test_a_throw_at_an_earlier_stack_goes_to_the_leaf():
    def leaf():
        try:
            main.switch()
        except KeyError:
            return "caught"

    main, foreign = greenlet.getcurrent(), greenlet.greenlet(far)
    foreign.switch(leaf)
    assert foreign.throw(KeyError) == "caught"


def test_a_finaliser_of_the_collector_has_the_plain_limit():
    class Cycle:
        def __del__(self):
            log.append(down(150, int))
            with pytest.raises(RecursionError):
                far(int)
            log.append("refused")

    log, cycle = [], Cycle()
    cycle.itself = cycle
    del cycle
    gc.collect()
    assert log == [0, "refused"]


def test_many_plain_calls_may_lie_between_two_levels():
    def plain(calls, n):
        return plain(calls - 1, n) if calls else level(n - 1)

    level = deep(lambda n: n and plain(200, n) + 1)
    assert level(300) == 300


@pytest.mark.untraced
def test_control_c_at_any_place_leaves_the_fiber_whole():
    def profile(frame, event, arg):
        if not is_users(frame) and event in ("call", "c_return") and next(places) == place:
            raise KeyboardInterrupt

    def body():
        me, stack = running(), running().stack
        with contextlib.suppress(KeyboardInterrupt):
            sys.setprofile(profile)
            down(110, int)
        sys.setprofile(None)
        yield_((running(), me.stack, me.outer, me.levels) == (me, stack, None, 0))

    for place in count():
        places = count()
        assert list(Generator(body)) == [True]
        if next(places) <= place:
            break
    assert place > 5


@pytest.mark.untraced
def test_a_signal_handler_may_yield_wherever_it_can_run():
    def profile(frame, event, arg):
        if event in ("call", "c_return") and not is_users(frame):
            seen.add((current(), yield_()))

    def body():
        sys.setprofile(profile)
        try:
            return down(120, lambda: "value")
        finally:
            sys.setprofile(None)

    seen, co = set(), Coroutine(body)
    down(350, int)  # fills the pool, whose launcher is no fiber's
    while not co.done:
        value = co.resume()
    assert (value, seen) == ("value", {(co, None)})


def test_a_pipe_knows_that_an_error_was_seen_on_an_earlier_stack():
    file = pipe(lambda file: fail(KeyError()))
    with contextlib.suppress(KeyError):
        file.read()
    assert far(file.close) is None


@pytest.mark.parametrize(("limit", "value"), [("MAX_LEVELS", 1000), ("MAX_BYTES", 10**6)])
def test_each_limit_ends_an_endless_recursion(monkeypatch, limit, value):
    monkeypatch.setattr(further, limit, value)
    with pytest.raises(RecursionError, match=r"@deep allows .* never ends"):
        list(pull(lambda emit: down(-1, emit)))
    assert down(300, int) == 0


SCRIPT = """
    import sys, threading
    from stackful import deep

    class Node:
        @deep
        def __call__(self, n):
            return n and sum(self(n - 1) for _ in "x") + 1
"""


@pytest.mark.parametrize("limit", [100, 10**8])
def test_any_recursion_limit_serves(limit):
    assert run_script(f"{SCRIPT}\n    sys.setrecursionlimit({limit}); print(Node()(30_000))") == [
        "30000"
    ]


@sees_stacks
def test_a_thread_with_a_small_stack():
    assert run_script(f"""{SCRIPT}
    threading.stack_size(256 * 1024)
    threading.Thread(target=lambda: print(Node()(10_000))).start()
    """) == ["10000"]


@pytest.mark.stress
@pytest.mark.timeout(400)
def test_a_million_levels_fit_and_an_endless_recursion_ends_within_four_gigabytes():
    pytest.importorskip("resource", reason="needs a limit on memory, which Windows lacks")
    lines = run_script(
        f"""{SCRIPT}
    import gc, resource
    gc.disable()  # only for speed
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    through_call = type("Call", (), {{"__call__": deep(lambda self, n: n and self(n - 1) + 1)}})()
    print(through_call(1_000_000))
    for endless in Node(), (plain := deep(lambda n: plain(n))):
        try:
            endless(-1)
        except RecursionError as error:
            print(str(error)[:30])
    """,
        timeout=400,
    )
    # The large levels meet the cap, and the small ones the limit on their number.
    assert lines == ["1000000", "@deep has too little memory le", "@deep allows 2,000,000 levels "]


def test_each_level_leaves_its_ordinary_calls_half_of_the_limit():
    assert run_script("""
        from stackful import deep
        GAPS = [470, 230, 300] * 5  # the ordinary calls between one level and the next
        def ordinary(frames, i):
            return ordinary(frames - 1, i) if frames else level(i + 1)
        @deep
        def level(i):
            return "bottom" if i == len(GAPS) else ordinary(GAPS[i], i)
        print(level(0))
    """) == ["bottom"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.parametrize("call", ["endless(n + 1) + 1", "sum(map(endless, [n + 1]))"])
def test_under_a_cap_on_memory_an_endless_recursion_is_a_recursion_error(call):
    said = run_script(f"""
        import mmap, resource
        from stackful import deep
        with open("/proc/self/statm") as file:
            cap = int(file.read().split()[0]) * mmap.PAGESIZE + (100 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        try: mmap.mmap(-1, cap)
        except OSError: pass
        else: raise SystemExit(print("no cap"))
        @deep
        def endless(n):
            return {call}
        try: endless(0)
        except RecursionError as error: print(str(error)[10:27])
    """)
    if said == ["no cap"]:
        pytest.skip("needs a system that enforces the cap, which an emulator does not")
    assert said == ["too little memory"]
