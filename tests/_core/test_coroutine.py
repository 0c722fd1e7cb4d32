import contextvars
import copy
import functools
import traceback
import weakref

import pytest

from stackful import (
    Coroutine,
    CoroutineError,
    Generator,
    State,
    current,
    generator,
    no_yield,
    pull,
    transfer,
    yield_,
)
from tests.support import counting, started


def test_values_pass_both_ways_and_the_return_value_comes_out_of_resume():
    co = Coroutine(lambda a, b: yield_(a + b) * 2, 1, 2)
    assert (co.state, co.resume(), co.state) == (State.CREATED, 3, State.SUSPENDED)
    assert (co.resume(value=5), co.state, co.done, co.result()) == (10, State.DONE, True, 10)


@pytest.mark.parametrize("value", [(), (1,), (1, 2), ((1,),), {}, ValueError(), StopIteration])
def test_any_value_crosses_whole(value):
    co = Coroutine(lambda: yield_(yield_(value=value)))
    assert [co.resume() is value, co.resume(value) is value, co.resume(value) is value] == [1] * 3


def test_a_first_value_is_the_last_argument_and_none_is_no_argument():
    def body(a, b="default"):
        return a, b

    assert (Coroutine(body, 1).resume(2), Coroutine(body, 1).resume()) == ((1, 2), (1, "default"))
    assert Coroutine(lambda: transfer(Coroutine(body, 1), 0)).resume() == (1, 0)
    assert Coroutine(functools.partial(body, b=2)).resume(1) == (1, 2)
    assert Coroutine(abs).resume(-1) == 1
    assert Coroutine(functools.wraps(lambda: 0)(lambda value: value)).resume(1) == 1


@pytest.mark.parametrize(
    "body",
    [lambda a: a, functools.partial(lambda a, b: a, b=0), functools.cache(lambda a: a), abs],
)
def test_a_first_value_that_the_body_cannot_take_changes_nothing(body):
    co = Coroutine(body, 1)
    with pytest.raises(TypeError, match=r"give .* a parameter for it"):
        co.resume(2)
    assert (co.state, co.resume()) == (State.CREATED, 1)


def test_a_first_value_is_let_go_of_at_the_end(no_gc):
    co, value = Coroutine(lambda value: None), set()
    gone = weakref.ref(value)
    co.resume(value)
    del value
    assert gone() is None


def test_an_isolated_coroutine_keeps_its_variables_across_transfers():
    variable = contextvars.ContextVar("variable", default="outer")

    def isolated():
        variable.set("own")
        return transfer(shared), variable.get()

    def sharing():
        seen = variable.get()
        variable.set("shared")
        transfer(first, seen)

    with Coroutine(isolated, isolate=True) as first, Coroutine(sharing) as shared:
        context = contextvars.Context()
        assert (context.run(first.resume), context[variable]) == (("outer", "own"), "shared")


def test_an_unstarted_coroutine_with_no_parameter_takes_only_none():
    co = Coroutine(lambda: "ran")
    with pytest.raises(TypeError, match="non-None value to a just-started coroutine"):
        co.resume(1)
    assert co.resume() == "ran"


def test_resuming_a_finished_coroutine_is_an_error():
    co = started(Coroutine(lambda: 1))
    with pytest.raises(CoroutineError, match="check `done`"):
        co.resume()
    assert co.result() == 1


def test_there_is_no_result_before_the_end_or_after_a_failure():
    co = started(Coroutine(lambda: 1 / yield_()))
    with pytest.raises(CoroutineError, match="run it to its end"):
        co.result()
    with pytest.raises(ZeroDivisionError):
        co.resume(0)
    with pytest.raises(CoroutineError, match="failed or was closed"):
        co.result()


def test_throw_arrives_at_the_yield_and_may_be_answered():
    def body():
        try:
            yield_()
        except KeyError as error:
            return error.args

    assert started(Coroutine(body)).throw(KeyError("k")) == ("k",)


def test_throw_at_an_unstarted_coroutine_ends_it_unrun():
    log = []
    co = Coroutine(counting, log)
    with pytest.raises(KeyError):
        co.throw(KeyError)
    assert (co.done, log) == (True, [])


def test_greenlet_exit_is_an_ordinary_error():
    from greenlet import GreenletExit

    with pytest.raises(GreenletExit):
        started(Coroutine(yield_)).throw(GreenletExit())


def test_a_traceback_shows_the_bodys_frames_and_few_of_ours():
    def inner():
        raise ValueError

    def outer():
        inner()

    with pytest.raises(ValueError) as caught:
        Coroutine(outer).resume()
    names = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert names[-2:] == ["outer", "inner"]
    assert len(names) <= 5


def test_the_with_block_closes_it():
    log = []
    with Coroutine(counting, log) as co:
        co.resume()
    assert (log, co.done) == (["closed"], True)


def test_states_along_a_chain():
    def inner_body():
        return outer.state, current().state

    outer = Coroutine(lambda: Coroutine(inner_body).resume())
    assert outer.resume() == (State.WAITING, State.RUNNING)


def test_resuming_or_closing_one_on_the_chain_is_refused_and_harmless():
    def body():
        for misuse in (co.resume, co.close, lambda: co.throw(KeyError())):
            with pytest.raises(CoroutineError, match="already on a chain"):
                misuse()
        return yield_("fine")

    co = Coroutine(body)
    assert (co.resume(), co.resume(7)) == ("fine", 7)


def test_a_named_yield_suspends_all_that_it_has_resumed():
    def inner_body():
        yield_(outer.yield_("to the top") + 1)

    inner = Coroutine(inner_body)
    outer = Coroutine(lambda: ("inner gave", inner.resume()))
    assert outer.resume() == "to the top"
    assert (outer.state, inner.state) == (State.SUSPENDED, State.WAITING)
    for misuse in (inner.resume, inner.close):
        with pytest.raises(CoroutineError, match="resume the coroutine that holds it"):
            misuse()
    assert outer.resume(1) == ("inner gave", 2)
    inner.close()


def test_a_close_arrives_at_the_named_yield_and_unwinds_inside_out():
    log = []

    def level(name, then):
        try:
            then()
        finally:
            log.append(name)

    outer = Coroutine(level, "outer", lambda: Coroutine(level, "inner", outer.yield_).resume())
    started(outer).close()
    assert log == ["inner", "outer"]


def test_a_named_yield_from_outside_the_body_is_refused():
    co = started(Coroutine(lambda: yield_()))
    with pytest.raises(CoroutineError, match="is not running this code"):
        co.yield_()
    assert co.resume(3) == 3
    with pytest.raises(CoroutineError, match="has finished"):
        co.yield_()


def test_a_yield_outside_a_coroutine_names_the_fix():
    with pytest.raises(CoroutineError, match="body of a Generator"):
        yield_(1)


def test_current_is_the_users_own_object_and_none_elsewhere():
    co = Coroutine(current)
    assert co.resume() is co
    assert current() is None
    assert Coroutine(lambda: next(Generator(lambda: yield_(current())))).resume() is None
    assert next(pull(lambda emit: emit(current()))) is None


def test_a_stored_current_keeps_the_coroutine_alive_but_a_stored_yield_does_not(no_gc):
    log, kept = [], []

    def body():
        kept.extend([current().yield_, current()])
        counting(log)

    reference = weakref.ref(started(Coroutine(body)))
    assert log == []
    kept.pop()
    assert (log, reference()) == (["closed"], None)


def test_no_yield_refuses_what_would_suspend_the_block_but_not_inner_coroutines():
    def body():
        with no_yield():
            with no_yield():
                pass
            for attempt in (yield_, Coroutine(co.yield_).resume):
                with pytest.raises(CoroutineError, match="no_yield"):
                    attempt()
            inner = list(Generator(yield_, "inner"))
        yield_(inner)

    with Coroutine(body) as co:
        assert co.resume() == ["inner"]


def native():
    yield


async def awaited():
    pass


async def streamed():
    yield


class CallsNative:
    def __call__(self):
        yield


@pytest.mark.parametrize("make", [Coroutine, Generator, pull, generator])
@pytest.mark.parametrize(
    ("body", "fix"),
    [
        (native, "yield_from"),
        (functools.partial(native), "yield_from"),
        (CallsNative(), "yield_from"),
        (CallsNative().__call__, "yield_from"),
        (awaited, "await_"),
        (streamed, "await_"),
        (generator(lambda: None), "undecorated"),
        (42, "not the call"),
    ],
)
def test_a_body_must_be_a_plain_callable(make, body, fix):
    with pytest.raises(TypeError, match=fix):
        make(body)


def test_repr_shows_the_body_and_the_state():
    assert repr(Coroutine(counting, [])) == "<Coroutine counting created>"
    assert repr(started(Generator(yield_))) == "<Generator yield_ suspended>"


def test_a_handle_cannot_be_copied():
    with pytest.raises(TypeError, match="cannot pickle or copy"):
        copy.copy(Coroutine(print))


def test_type_arguments_may_be_left_out():
    assert Coroutine[int].__origin__ is Coroutine
    assert list(Generator[int, None](yield_, 1)) == [1]
