import pickle
import re
import weakref

import pytest

from stackful.lua import LuaError, Result, assert_, coroutine, error, pcall, xpcall


def fail(exc):
    raise exc


def test_a_result_is_a_pair_whose_truth_is_ok():
    ok, value = result = pcall(divmod, 7, 2)
    assert (ok, value, result.ok, result.value) == (True, (3, 1), True, (3, 1))
    assert (result == (True, (3, 1)), bool(result), bool(pcall(error))) == (True, True, False)


def test_unpack_pads_and_truncates():
    assert Result(True, (1, 2)).unpack(4) == (True, 1, 2, None)
    assert Result(True, (1, 2)).unpack(2) == (True, 1)
    assert Result(True, 1).unpack(3) == (True, 1, None)
    assert Result(False, (1, 2)).unpack(3) == (False, (1, 2), None)
    with pytest.raises(ValueError, match="number of values"):
        Result(True).unpack(-1)


@pytest.mark.parametrize("value", ["text", {}, 0, False, None, KeyError()], ids=repr)
def test_the_error_value_is_what_error_was_given(value):
    assert pcall(error, value, 2).value is value
    with pytest.raises(LuaError) as caught:
        assert_(pcall(error, value))
    assert caught.value.value is value


def test_a_python_exception_is_its_own_error_value():
    assert isinstance(pcall(lambda: 1 / 0).value, ZeroDivisionError)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, GeneratorExit])
def test_only_exceptions_are_caught(kind):
    for protected in (
        lambda: pcall(fail, kind),
        lambda: xpcall(fail, str, kind),
        lambda: coroutine.resume(coroutine.create(fail), kind),
    ):
        with pytest.raises(kind):
            protected()


def test_assert_follows_luas_idea_of_truth():
    assert [assert_(pcall(int)), assert_(0), assert_("")] == [0, 0, ""]
    assert [pcall(assert_, None), pcall(assert_, False, 5)] == [
        (False, "assertion failed!"),
        (False, 5),
    ]


def test_calling_a_non_function():
    assert pcall(1) == (False, "attempt to call a number value")
    assert pcall(xpcall, print, object()).value == (
        "bad argument #2 to 'xpcall' (function expected, got userdata)"
    )


def test_xpcalls_handler_runs_after_the_finally_and_cannot_yield():
    log = []

    def failing():
        try:
            error(coroutine.yield_("across"))
        finally:
            log.append("finally")

    def handler(value):
        return value, log[:], coroutine.isyieldable(), pcall(coroutine.yield_).value

    wrapped = coroutine.wrap(lambda: xpcall(failing, handler))
    assert wrapped() == "across"
    assert wrapped(7) == (
        False,
        (7, ["finally"], False, "attempt to yield across a C-call boundary"),
    )


def test_a_failing_handler_is_given_its_own_error():
    assert xpcall(error, lambda n: error(n + 1) if n < 3 else n, 0) == (False, 3)
    assert xpcall(error, error, 0) == (False, "error in error handling")


def test_xpcall_around_resume_does_not_see_the_coroutines_error():
    assert xpcall(coroutine.resume, str.upper, coroutine.create(error), "e") == (True, (False, "e"))


def open_door():
    error("locked")


@pytest.mark.parametrize("protect", [pcall, lambda f: coroutine.resume(coroutine.create(f))])
def test_assert_says_where_the_value_was_first_raised_through_any_relay(protect):
    def relay():
        assert_(protect(open_door))

    with pytest.raises(LuaError) as caught:
        assert_(pickle.loads(pickle.dumps(protect(relay))))
    assert caught.value.value == "locked"
    assert re.findall(r"in (\w+)\n", *caught.value.__notes__) == ["relay", "open_door"]


def test_a_failed_result_keeps_no_local_alive(no_gc):
    local = set()
    gone, result = weakref.ref(local), pcall(lambda kept: error("no"), local)
    del local
    assert (result, gone()) == ((False, "no"), None)
