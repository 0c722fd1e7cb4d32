"""Lua 5.4's coroutine library, corner by corner."""

import functools
import itertools
import sys
import weakref

import pytest

from stackful import Coroutine, CoroutineError, Generator, State, tasks
from stackful.lua import LuaError, coroutine, error, pcall, xpcall
from stackful.lua.coroutine import close, create, resume, running, status, wrap, yield_
from tests.support import on_thread, started

BOUNDARY = "attempt to yield across a C-call boundary"
BUSY = "cannot resume non-suspended coroutine"
DEAD = "cannot resume dead coroutine"


def parked(*closers):
    """A coroutine suspended under these clean-ups, the last one innermost."""

    def body(rest):
        if not rest:
            return yield_()
        try:
            body(rest[1:])
        finally:
            rest[0]()

    co = create(body)
    resume(co, closers)
    return co


def test_status_through_a_life():
    main, is_main = running()

    def inner():
        return status(co), status(main), status(running()[0]), running()[1]

    co = create(lambda: yield_(resume(create(inner)).value))
    assert (isinstance(co, Coroutine), status(co), status(main), is_main) == (
        True,
        "suspended",
        "running",
        True,
    )
    assert resume(co) == (True, ("normal", "normal", "running", False))
    assert (status(co), resume(co), status(co)) == ("suspended", (True, None), "dead")
    assert repr(main) == "<main coroutine>"


def test_isyieldable():
    dead = create(coroutine.isyieldable)
    assert resume(dead) == (True, True)
    assert [coroutine.isyieldable(co) for co in (dead, create(int), running()[0])] == [1, 1, 0]
    assert not coroutine.isyieldable()


@pytest.mark.parametrize(
    ("name", "args", "complaint"),
    [
        ("create", ({},), "function expected, got table"),
        ("wrap", (), "function expected, got no value"),
        ("resume", (1,), "thread expected, got number"),
        ("status", ("co",), "thread expected, got string"),
        ("close", (print,), "thread expected, got function"),
        ("isyieldable", (None,), "thread expected, got nil"),
        ("status", (True,), "thread expected, got boolean"),
    ],
)
def test_a_bad_argument_raises(name, args, complaint):
    assert pcall(getattr(coroutine, name), *args) == (
        False,
        f"bad argument #1 to 'coroutine.{name}' ({complaint})",
    )


def test_resuming_a_running_or_normal_one_or_main_fails_softly():
    main = running()[0]
    co = create(lambda: wrap(lambda: [resume(x) for x in (co, running()[0], main)])())
    assert resume(co) == (True, [(False, BUSY)] * 3)


def test_resuming_a_dead_one_neither_repeats_nor_uses_up_its_error():
    co = create(error)
    assert [resume(co, "boom"), resume(co), close(co), close(co)] == [
        (False, "boom"),
        (False, DEAD),
        (False, "boom"),
        (True, None),
    ]


def test_several_values_are_a_tuple_one_is_itself_and_none_is_none():
    co = create(lambda a, b: [yield_(), yield_(a), yield_(None, b, None)])
    assert [resume(co, 1, 2).value, resume(co).value, resume(co, 3).value] == [
        None,
        1,
        (None, 2, None),
    ]
    assert resume(co, 4, None) == (True, [None, 3, (4, None)])


class Script:
    def method(self, a, b="default"):
        return a, b


@pytest.mark.parametrize(
    "body",
    [
        lambda a, b="default": (a, b),
        Script().method,
        functools.partial(Script.method, None),
        functools.wraps(Script().method)(lambda *args: Script().method(*args)),
    ],
)
def test_the_first_arguments_are_fitted_to_the_body(body):
    assert [wrap(body)(), wrap(body)(1, 2, 3)] == [(None, "default"), (1, 2)]


def test_variadic_and_opaque_bodies_get_every_argument():
    assert (wrap(lambda a, *rest: (a, rest))(1, 2, 3), wrap(max)(1, 3, 2)) == ((1, (2, 3)), 3)


def test_the_body_may_be_yield_itself():
    co = create(yield_)
    assert [resume(co, 1, 2), resume(co, 3), status(co)] == [(True, (1, 2)), (True, 3), "dead"]


def test_a_yield_in_main_raises():
    assert pcall(yield_, 1) == (False, "attempt to yield from outside a coroutine")


def test_an_error_thrown_at_a_yield_is_not_taken_for_a_refusal():
    with pytest.raises(CoroutineError, match="thrown"):
        parked().throw(CoroutineError("thrown"))


def test_a_finally_runs_as_the_error_leaves_and_the_traceback_stays_readable():
    log = []

    def doomed():
        try:
            error("boom")
        finally:
            log.append("finally")

    co = create(doomed)
    assert (resume(co), log, status(co)) == ((False, "boom"), ["finally"], "dead")
    assert coroutine.traceback(co).endswith("in function 'doomed'")
    assert (close(co), coroutine.traceback(co)) == ((False, "boom"), "stack traceback:")


def test_a_dead_coroutine_is_freed_without_the_collector(no_gc):
    co = create(error)
    resume(co)
    reference = weakref.ref(co)
    del co
    assert reference() is None


def test_traceback_lists_the_innermost_call_first():
    def helper():
        yield_(coroutine.traceback(), coroutine.traceback(main))

    main, co = running()[0], create(lambda: helper())
    own, mains = resume(co).value
    assert [line.split("'")[1] for line in own.splitlines()[1:]] == ["helper", "<lambda>"]
    assert own == coroutine.traceback(co)
    assert "innermost_call_first" in mains.splitlines()[1]
    close(co)


def test_close_of_an_unstarted_a_suspended_and_a_returned_one():
    log = []
    returned = create(int)
    resume(returned)
    for co in (create(error), parked(lambda: log.append(1), lambda: log.append(2)), returned):
        assert (close(co), close(co), status(co)) == ((True, None), (True, None), "dead")
    assert log == [2, 1]


def test_closing_a_running_or_normal_one_raises():
    main = running()[0]
    assert pcall(close, main).value == "cannot close a running coroutine"
    assert wrap(lambda: [pcall(close, x).value for x in (running()[0], main)])() == [
        "cannot close a running coroutine",
        "cannot close a normal coroutine",
    ]


def test_the_last_failing_closer_wins_and_the_rest_still_run():
    log = []
    co = parked(lambda: log.append("ran") or True, lambda: error("last"), lambda: error("first"))
    assert (close(co), log, close(co)) == ((False, "last"), ["ran"], (True, None))


@pytest.mark.parametrize("protect", [pcall, lambda f: xpcall(f, str), lambda f: resume(create(f))])
def test_a_protected_call_catches_nothing_of_a_close(protect):
    log = []

    def inside():
        try:
            co.yield_()
        finally:
            error("closer")

    co = create(lambda: log.append(protect(inside)))
    resume(co)
    assert (close(co), log) == ((False, "closer"), [])


def test_nor_does_a_later_resume():
    log = []
    inner = parked(lambda: error("closer"), lambda: co.yield_())
    co = create(lambda: log.append(resume(inner)))
    resume(co)
    assert (close(co), log) == ((False, "closer"), [])


def test_a_later_resume_catches_only_exceptions():
    with pytest.raises(SystemExit):
        resume(parked(sys.exit))


def test_a_generator_is_no_coroutine():
    with started(Generator(yield_)) as items:
        assert pcall(resume, items).value.endswith("(thread expected, got userdata)")


def test_a_driver_with_tail_calls_overflows_and_says_so():
    def step():
        return handle(resume(endless))

    def handle(result):
        yield_() if result else error(result.value)
        return step()

    with create(lambda: list(iter(yield_, "never"))) as endless:
        results = list(itertools.takewhile(bool, map(resume, itertools.repeat(co := create(step)))))
    assert 0.4 < len(results) / sys.getrecursionlimit() <= 0.5
    assert isinstance(close(co).value, RecursionError)


def test_inside_a_closer():
    seen = []

    def closer():
        seen.extend([running()[0] is co, status(co), resume(co), pcall(close, co)])
        seen.extend([wrap(yield_)(1), coroutine.isyieldable(), coroutine.isyieldable(co)])

    co = parked(closer, yield_)
    assert (close(co), status(co)) == ((False, BOUNDARY), "dead")
    assert seen == [
        True,
        "running",
        (False, BUSY),
        (False, "cannot close a running coroutine"),
        1,
        False,
        False,
    ]


def test_a_closer_may_yield_on_a_normal_exit():
    co = parked(lambda: yield_("closing"))
    assert [resume(co), resume(co), status(co)] == [(True, "closing"), (True, None), "dead"]


def test_unlike_lua_a_dropped_coroutine_runs_its_closers(no_gc):
    log = []
    parked(lambda: log.append("closed"))
    assert log == ["closed"]


def test_wrap_gives_bare_values_and_then_raises():
    wrapped = wrap(lambda a: (yield_(a, a), "end"))
    assert [wrapped(1), wrapped(2, 3), pcall(wrapped)] == [(1, 1), ((2, 3), "end"), (False, DEAD)]


def test_wrap_lets_errors_through_and_leaves_nothing_for_close():
    wrapped = wrap(lambda: error(yield_(running()[0])))
    co = wrapped()
    with pytest.raises(LuaError, match="boom"):
        wrapped("boom")
    assert close(co) == (True, None)
    with pytest.raises(ZeroDivisionError):
        wrap(lambda: 1 / 0)()


def test_re_entering_a_wrap_raises_and_does_not_close_it():
    wrapped = wrap(lambda: yield_(pcall(wrapped)))
    assert (wrapped(), wrapped("alive")) == ((False, BUSY), "alive")


def test_a_wrap_that_failed_under_resume_raises_the_original_error():
    wrapped = wrap(lambda: error(yield_(running()[0])))
    resume(wrapped(), "original")
    assert [pcall(wrapped).value, pcall(wrapped).value] == ["original", DEAD]


@pytest.mark.parametrize("nil", [(), (None,), (None, "more")])
def test_iteration_ends_at_the_first_nil_and_does_not_close(nil):
    wrapped = wrap(lambda: (yield_(0), yield_(False, 1), yield_(*nil), "alive")[-1])
    assert (list(wrapped), wrapped()) == ([0, (False, 1)], "alive")


def test_endless_recursion_fails_the_resume():
    def endless():
        endless()

    assert isinstance(resume(create(endless)).value, RecursionError)


def test_another_thread_is_misuse_and_not_a_lua_error():
    co = parked()
    for misuse in (resume, close):
        with pytest.raises(CoroutineError, match="thread"):
            on_thread(misuse, co)
    assert co.state is State.SUSPENDED


def test_a_wrap_on_a_class_is_a_method():
    class Actor:
        update = wrap(lambda *args: yield_(*args))

    actor = Actor()
    assert (actor.update(0.25), Actor.update("as is")) == ((actor, 0.25), "as is")


@pytest.mark.parametrize("enter", ["resume", "wrap"])
def test_with_no_argument_close_ends_the_running_one_through_pcall(enter):
    def body():
        coroutine.yield_()
        try:
            pcall(coroutine.close)
        finally:
            log.append(pcall(coroutine.yield_).value)
        log.append("went on")

    log = []
    if enter == "wrap":
        step = coroutine.wrap(body)
        assert (step(), step(), pcall(step).value) == (None, None, "cannot resume dead coroutine")
    else:
        co = coroutine.create(body)
        coroutine.resume(co)
        result = coroutine.resume(co)
        assert (result.ok, result.values, coroutine.status(co)) == (True, (), "dead")
    assert log == ["attempt to yield across a C-call boundary"]


def test_the_error_of_its_clean_up_is_that_of_the_resume():
    def close_and_fail():
        try:
            coroutine.close()
        finally:
            error("in the clean-up")

    co = coroutine.create(lambda: pcall(close_and_fail))
    assert coroutine.resume(co) == (False, "in the clean-up")
    assert pcall(coroutine.close) == (False, "cannot close main thread")


def test_any_coroutine_takes_attributes():
    def body():
        coroutine.running()[0].close = "its own"
        coroutine.yield_(coroutine.running()[0])

    for co in coroutine.wrap(body)(), coroutine.resume(coroutine.create(body)).value:
        assert (co.close, coroutine.close(co).ok) == ("its own", True)
    co = coroutine.create(lambda: coroutine.running()[0].tag)
    co.tag = "iterator"
    assert (coroutine.resume(co).value, repr(co).split()[0]) == ("iterator", "<Coroutine")


def test_each_task_and_each_thread_has_a_main_one_of_its_own():
    def script():
        me, is_main = coroutine.running()
        mains.append(me)
        tasks.checkpoint()
        assert next(Generator(lambda: yield_(running()))) == (me, is_main) == (me, True)
        return [coroutine.status(each) for each in mains]

    mains = [coroutine.running()[0]]
    assert tasks.gather(script, script) == [
        ["normal", "running", "normal"],
        ["normal", "dead", "running"],
    ]
    assert len({*mains, on_thread(coroutine.running)[0], coroutine.running()[0]}) == 4
