"""CPython's generator protocol, corner by corner."""

import collections.abc
import contextvars
import inspect
import sys
import traceback
import warnings
import weakref
from functools import partial

import pytest

from stackful import CoroutineError, Generator, generator, no_yield, pull, yield_, yield_from
from tests.support import SEES_STACKS, counting, started

NEW = sys.version_info >= (3, 12)


@pytest.fixture
def make(thread):
    return partial(Generator, thread=thread)


def catcher():
    """Yield whatever is thrown in."""
    caught = None
    while True:
        try:
            yield_(caught)
        except Exception as error:
            caught = error


def on_close(action):
    try:
        yield_()
    except GeneratorExit:
        return action()


def throw(error):
    raise error


def stop_of(fn, *args):
    with pytest.raises(StopIteration) as caught:
        fn(*args)
    return caught.value


def old_throw(g, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return g.throw(*args)


def test_it_yields_from_any_depth(make):
    def visit(tree):
        for branch in tree:
            visit(branch) if isinstance(branch, list) else yield_(branch)

    g = make(visit, [1, [2, [3]], [[4], 5]])
    assert isinstance(g, collections.abc.Generator)
    assert (iter(g) is g, list(g), g.done, g.result()) == (True, [1, 2, 3, 4, 5], True, None)


def test_sending_a_value_to_an_unstarted_one_leaves_it_unstarted(make):
    g = make(yield_, 1)
    with pytest.raises(TypeError, match="can't send non-None value to a just-started generator"):
        g.send(0)
    assert g.send(None) == 1


@pytest.mark.parametrize("value", [0, (), (1, 2), KeyError(), StopIteration(3)])
def test_the_return_value_is_given_whole_and_once(make, value):
    g = make(lambda: value)
    assert stop_of(next, g).args == (value,)
    assert stop_of(next, g).args == stop_of(g.send, 1).args == ()
    assert g.result() is value


def test_returning_none_gives_a_bare_stop(make):
    assert stop_of(next, make(lambda: None)).args == ()


def test_an_escaping_stop_iteration_becomes_a_runtime_error(make):
    stop = type("Sub", (StopIteration,), {})()
    with pytest.raises(RuntimeError, match="generator raised StopIteration") as caught:
        next(make(throw, stop))
    assert caught.value.__cause__ is caught.value.__context__ is stop


@pytest.mark.parametrize("kind", [StopAsyncIteration, GeneratorExit])
def test_other_stops_pass_unchanged(make, kind):
    with pytest.raises(kind):
        next(make(throw, kind))


def test_an_uncaught_throw_comes_out_as_the_same_object_with_its_traceback_extended(make):
    try:
        throw(KeyError())
    except KeyError as raised:
        error = raised
    with pytest.raises(KeyError) as caught:
        started(make(counting, [])).throw(error)
    names = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert (caught.value is error, "counting" in names, names[-1]) == (True, True, "throw")


def test_throw_at_an_unstarted_one_runs_nothing_and_at_a_finished_one_comes_out(make):
    g = make(catcher)
    for _ in range(2):
        with pytest.raises(KeyError):
            g.throw(KeyError())
        assert g.done


def test_an_uncaught_throw_of_stop_iteration_depends_on_the_state(make):
    g = started(make(yield_))
    with pytest.raises(RuntimeError):
        g.throw(StopIteration())
    assert stop_of(g.throw, StopIteration(1)).value == 1
    with pytest.raises(StopIteration if NEW else RuntimeError):
        make(yield_).throw(StopIteration())


def test_throwing_generator_exit_is_not_a_close(make):
    with pytest.raises(GeneratorExit):
        started(make(yield_)).throw(GeneratorExit)
    assert started(make(on_close, lambda: yield_("legal"))).throw(GeneratorExit) == "legal"
    assert stop_of(started(make(on_close, lambda: 5)).throw, GeneratorExit).value == 5


def native_catcher():
    caught = None
    while True:
        try:
            yield caught
        except Exception as error:
            caught = error


class Unbuildable(Exception):
    def __init__(self):
        raise OverflowError("cannot build")


class Impostor(Exception):
    def __new__(cls):
        return 42


@pytest.mark.parametrize(
    "args",
    [
        (),
        (42,),
        (KeyError(), 1),
        (KeyError(), None, None),
        (KeyError, None, 3),
        (KeyError, None),
        (KeyError, (1, 2)),
        (LookupError, KeyError(1)),
        (KeyError, ValueError(1)),
        (KeyError, "x", None),
        (Unbuildable,),
        (Impostor,),
        (KeyError, 1, None, None),
    ],
    ids=repr,
)
def test_throw_treats_its_arguments_as_a_native_generator_does(make, args):
    def attempt(g):
        next(g)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                outcome = "thrown in", repr(g.throw(*args))
            except TypeError as refusal:
                outcome = "refused", str(refusal)
        return outcome, [(str(w.message), w.filename) for w in warned], g.gi_suspended

    with make(catcher) as ours:
        assert attempt(ours) == attempt(native_catcher())


def test_a_traceback_argument_is_kept(make):
    with pytest.raises(KeyError) as caught:
        throw(KeyError())
    error = old_throw(started(make(catcher)), ValueError, None, caught.tb)
    assert traceback.extract_tb(error.__traceback__)[-1].name == "throw"


def test_a_non_exception_is_refused_before_the_state_is_looked_at(make):
    g = make(lambda: g.throw(42))
    for _ in ("running", "finished"):
        with pytest.raises(TypeError, match="must be classes or instances"):
            g.throw(42) if g.done else next(g)


@pytest.mark.skipif(not NEW, reason="deprecated from 3.12")
def test_a_deprecation_that_is_an_error_leaves_it_untouched(make):
    g = started(make(counting, []))
    with pytest.raises(DeprecationWarning):
        g.throw(KeyError, 1)
    assert next(g) == 1


def test_send_takes_one_positional_argument(make):
    g = make(yield_)
    with pytest.raises(TypeError, match=r"generator.send\(\) takes exactly one argument \(0 given"):
        g.send()
    for misuse in (partial(g.send, value=None), partial(g.throw, typ=KeyError)):
        with pytest.raises(TypeError, match="keyword"):
            misuse()


def test_closing_an_unstarted_one_runs_nothing_and_frees_its_arguments(make):
    log, argument = [], set()
    g, reference = make(counting, log, argument), weakref.ref(argument)
    del argument
    assert (g.close(), g.close(), g.done, log, reference()) == (None, None, True, [], None)


def test_closing_a_suspended_one_frees_its_arguments(make, no_gc):
    argument = set()
    g, reference = started(make(lambda held: yield_(), argument)), weakref.ref(argument)
    g.close()
    del argument
    assert reference() is None


def test_close_swallows_any_generator_exit_but_not_a_group(make):
    assert started(make(on_close, partial(throw, GeneratorExit("another")))).close() is None
    with pytest.raises(BaseExceptionGroup):
        started(make(on_close, partial(throw, BaseExceptionGroup("", [GeneratorExit()])))).close()


def test_close_returns_the_bodys_value_once(make):
    g = started(make(on_close, lambda: 5))
    assert (g.close(), g.close(), g.result()) == (5, None, 5)


def test_a_body_that_yields_on_close_stays_usable(make):
    g = started(make(on_close, lambda: yield_("lost")))
    with pytest.raises(RuntimeError, match="generator ignored GeneratorExit"):
        g.close()
    assert stop_of(g.send, 3).value == 3


def test_an_error_on_close_comes_out_with_the_exit_as_its_context(make):
    with pytest.raises(KeyError) as caught:
        started(make(on_close, partial(throw, KeyError))).close()
    assert isinstance(caught.value.__context__, GeneratorExit)
    with pytest.raises(RuntimeError, match="raised StopIteration"):
        started(make(on_close, partial(throw, StopIteration))).close()


def test_re_entry_is_refused_and_the_body_goes_on(make):
    def body():
        for misuse in (g.__next__, g.close, partial(g.send, 1), partial(g.throw, KeyError)):
            with pytest.raises(ValueError, match="generator already executing"):
                misuse()
        yield_("went on")

    g = make(body)
    assert list(g) == ["went on"]


def test_handled_exceptions_stay_on_their_own_side(make):
    def body():
        yield_(sys.exception())
        try:
            raise KeyError
        except KeyError:
            yield_()
            yield_(sys.exception())

    g = make(body)
    try:
        raise ValueError
    except ValueError:
        assert next(g) is (sys.exception() if SEES_STACKS else None)
    next(g)
    assert sys.exception() is None
    assert isinstance(next(g), KeyError)


def test_contexts_while_the_caller_handles_an_exception(make):
    def own_context():
        try:
            raise IndexError
        except IndexError:
            raise KeyError  # noqa: B904

    try:
        raise ValueError
    except ValueError as handled:
        with pytest.raises(KeyError) as raised:
            next(make(own_context))
        assert isinstance(raised.value.__context__, IndexError)
        assert started(make(catcher)).throw(KeyError()).__context__ is None
        assert started(make(on_close, sys.exception)).close().__context__ is handled
        with started(make(on_close, yield_)) as stubborn, pytest.raises(RuntimeError) as ignored:
            stubborn.close()
        assert ignored.value.__context__ is handled
        assert stop_of(next, make(int)).__context__ is handled


def test_a_thrown_exception_gets_the_bodys_own_context_and_no_cycle(make):
    def body():
        try:
            raise own
        except KeyError:
            catcher()

    own, thrown = KeyError(), ValueError()
    thrown.__context__ = IndexError()
    g = started(make(body))
    assert g.throw(thrown).__context__ is own
    assert g.throw(own).__context__ is None


def test_introspection_through_its_life(make):
    def look():
        return g.gi_running, g.gi_suspended, inspect.getgeneratorstate(g)

    def body():
        yield_((look(), g.gi_frame.f_code))

    g = make(body)
    assert look() == (False, False, "GEN_CREATED")
    assert next(g) == ((True, False, "GEN_RUNNING"), body.__code__)
    assert (look(), g.gi_frame.f_code) == ((False, True, "GEN_SUSPENDED"), body.__code__)
    g.close()
    assert (look(), g.gi_frame, g.gi_code) == ((False, False, "GEN_CLOSED"), None, body.__code__)
    assert not inspect.isgenerator(g)
    with pytest.raises(AttributeError):
        g.gi_running = True


class Delegate:
    """An iterator that logs what is done to it, with only the methods that it is given."""

    def __init__(self, **methods):
        vars(self).update(methods)

    def __iter__(self):
        return self

    def __next__(self):
        return "next"


def delegating(delegate):
    try:
        yield_(("result", yield_from(delegate)))
    except Exception as error:
        yield_(("raised", type(error)))


def test_yield_from_sends_none_by_next_and_anything_else_by_send(make):
    g = started(make(delegating, Delegate(send=lambda value: ("send", value))))
    assert (g.send(None), g.send(1)) == ("next", ("send", 1))
    assert started(make(delegating, [1, 2])).send(1) == ("raised", AttributeError)


def test_yield_from_gives_the_delegates_result_once(make):
    inner = make(lambda: 7)
    assert [next(make(delegating, inner)) for _ in range(2)] == [("result", 7), ("result", None)]


def test_yield_from_hands_over_a_throw_raw(make):
    assert started(make(delegating, Delegate(throw=lambda *args: args))).throw(42) == (42,)
    returns = Delegate(throw=lambda error: throw(StopIteration("value")))
    assert started(make(delegating, returns)).throw(KeyError) == ("result", "value")
    assert started(make(delegating, Delegate())).throw(KeyError) == ("raised", KeyError)


def test_yield_from_closes_the_delegate_for_either_kind_of_exit(make):
    log = []
    delegate = Delegate(close=lambda: log.append("close") or "dropped", throw=log.append)
    assert started(make(delegating, delegate)).close() is None
    with pytest.raises(GeneratorExit, match="original"):
        started(make(delegating, delegate)).throw(GeneratorExit("original"))
    assert log == ["close", "close"]
    failing = Delegate(close=lambda: 1 / 0)
    assert started(make(delegating, failing)).throw(GeneratorExit) == ("raised", ZeroDivisionError)


def test_a_delegate_that_yields_on_close_stays_suspended(make):
    inner = make(on_close, yield_)
    with pytest.raises(RuntimeError, match="ignored GeneratorExit"):
        started(make(yield_from, inner)).close()
    assert inner.gi_suspended


def test_a_stop_iteration_that_meets_yield_from_follows_the_python_version(make):
    expected = ("result", 8) if NEW else ("raised", StopIteration)
    assert started(make(delegating, Delegate())).throw(StopIteration(8)) == expected
    stops = Delegate(close=partial(throw, StopIteration(8)))
    assert started(make(delegating, stops)).throw(GeneratorExit) == expected


def test_a_delegate_whose_attributes_fail_oddly(make, unraisable):
    class Odd(Delegate):
        def __getattr__(self, name):
            raise ZeroDivisionError if name in ("close", "throw") else AttributeError

    g = started(make(yield_from, Odd()))
    with pytest.raises(ZeroDivisionError):
        g.throw(KeyError)
    assert g.gi_suspended
    g.close()
    assert (g.done, [report.exc_type for report in unraisable]) == (True, [ZeroDivisionError])


def test_introspection_during_yield_from(make):
    def inner():
        try:
            yield g.gi_running, g.gi_yieldfrom, type(sys.exception())
        finally:
            seen.append(g.gi_running)

    def outer():
        try:
            raise KeyError
        except KeyError:
            yield_from(delegate)

    seen, delegate, g = [], inner(), make(outer)
    assert (next(g), g.gi_yieldfrom) == ((True, None, KeyError), delegate)
    g.close()
    assert (seen, g.gi_yieldfrom) == ([True], None)


def test_yield_from_refuses_itself_and_a_coroutine_object(make):
    async def awaited():
        pass

    g, coroutine = make(lambda: yield_from(g)), awaited()
    with pytest.raises(ValueError, match="already executing"):
        next(g)
    with pytest.raises(TypeError, match="cannot 'yield from' a coroutine object"):
        next(make(yield_from, coroutine))
    coroutine.close()


def test_a_refused_yield_from_takes_no_item():
    def body():
        with no_yield():
            yield_from(items)

    items = iter([1])
    for misuse in (partial(yield_from, items), Generator(body).__next__):
        with pytest.raises(CoroutineError):
            misuse()
    assert list(items) == [1]


def test_a_native_generator_delegates_to_ours(make):
    def outer():
        yield (yield from make(lambda: yield_(1) + 1))

    g = outer()
    assert (next(g), g.send(2)) == (1, 3)


def test_it_has_its_bodys_names_and_they_can_be_changed():
    def body():
        pass

    for g in (Generator(body), Generator(partial(body)), generator(body)(), pull(body, prefetch=1)):
        assert (g.__name__, g.__qualname__) == (body.__name__, body.__qualname__)
        g.__name__ = g.__qualname__ = "other"
        assert (g.__name__, g.__qualname__) == ("other", "other")


@pytest.mark.parametrize("decorate", [False, True])
def test_prefetch_and_isolate_work_as_on_pull(thread, decorate):
    def body(log):
        var.set("inside")
        for n in range(5):
            log.append(n)
            yield_(n)
        return var.get()

    var, log = contextvars.ContextVar("var", default="outside"), []
    options = {"prefetch": 3, "isolate": True, "thread": thread}
    g = generator(**options)(body)(log=log) if decorate else Generator(body, log, **options)
    assert next(g) == 0
    assert thread or log == [0, 1, 2]  # on a thread it runs on meanwhile
    assert list(g) == [1, 2, 3, 4]
    assert (g.result(), var.get()) == ("inside", "outside")
    with pytest.raises(ValueError, match="prefetch"):
        generator(prefetch=-1) if decorate else Generator(body, prefetch=-1)


def test_clearing_the_frame_of_one_unstarted_generator_leaves_the_others_alone():
    Generator(yield_).gi_frame.clear()
    assert inspect.getgeneratorstate(Generator(yield_)) == inspect.GEN_CREATED
    assert Generator(yield_).gi_frame is not None
