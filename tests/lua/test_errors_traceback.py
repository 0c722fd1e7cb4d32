"""`debug.traceback`: whose stack it shows, from where, and under what heading."""

import re
import traceback as python_traceback
import weakref

import pytest

from stackful import Generator
from stackful.lua import error, pcall, xpcall
from stackful.lua.coroutine import create, resume, running, traceback, wrap, yield_


def calls(text):
    return re.findall(r"in function '(.*)'", text)


def culprit(value="boom"):
    error(value)


def middle():
    culprit()


def script(handler):
    return xpcall(middle, handler).value


def test_as_a_handler_it_shows_where_the_error_was_raised():
    text = wrap(script)(traceback)
    assert calls(text) == ["culprit", "middle", "script"]
    assert text.splitlines()[:3] == [
        "boom",
        "stack traceback:",
        f"\t{__file__}:{culprit.__code__.co_firstlineno + 1}: in function 'culprit'",
    ]


@pytest.mark.parametrize(
    ("handler", "own"),
    [
        (lambda e: traceback(), ["<lambda>"]),
        (lambda e: traceback(e, 2), []),
        (lambda e: pcall(traceback, running()[0], e).value, ["<lambda>"]),
        (lambda e: wrap(traceback)(running()[0]), ["<lambda>"]),
    ],
)
def test_inside_a_handler_too(handler, own):
    assert calls(wrap(script)(handler)) == [*own, "culprit", "middle", "script"]


def test_but_not_in_another_coroutine_nor_after_the_handler():
    assert calls(script(lambda e: wrap(lambda: traceback())())) == ["<lambda>"]
    assert calls(wrap(lambda: script(traceback) and traceback())()) == ["<lambda>"]


def test_a_handler_that_failed_is_shown_where_it_did():
    def flaky(problem):
        return traceback(problem, 2) if problem == "again" else culprit("again")

    assert calls(wrap(script)(flaky)) == ["culprit", "flaky", "script"]


def test_pythons_own_traceback_works_in_a_handler():
    assert "in culprit" in script(lambda e: python_traceback.format_exc())


def test_a_python_exception_is_a_message():
    text = xpcall(lambda: {}["key"], traceback).value
    assert text.startswith("KeyError: 'key'\nstack traceback:\n")


@pytest.mark.parametrize("value", [{}, True, False, print], ids=repr)
def test_a_message_that_is_no_text_comes_back_untouched(value):
    assert traceback(value) is xpcall(culprit, traceback, value).value is value


def test_the_message_and_level_go_by_position_or_by_name():
    co = create(lambda: pcall(waiting, 1))

    def waiting():
        yield_()

    resume(co)
    assert calls(traceback(co)) == calls(traceback(co, None, 0)) == ["waiting", "<lambda>"]
    assert traceback(co, 1.0, 2) == traceback(co, message="1.0", level=2)
    assert calls(traceback(co, "", level=2)) == ["<lambda>"]
    assert traceback(co, "", 3) == "\nstack traceback:"
    assert calls(traceback(None, None)) == calls(traceback())
    assert pcall(traceback, co, "m", {}).value == (
        "bad argument #3 to 'debug.traceback' (number expected, got table)"
    )
    co.close()


def test_a_coroutine_that_failed_after_a_yield_keeps_its_stack_but_not_itself(no_gc):
    co = create(lambda: culprit(yield_()))
    resume(co)
    assert calls(traceback(co, resume(co, "late").value)) == ["culprit", "<lambda>"]
    reference = weakref.ref(co)
    del co
    assert reference() is None


@pytest.mark.parametrize("handler", [traceback, error, lambda e: traceback()])
def test_a_handled_error_is_freed_without_the_collector(no_gc, handler):
    def failing():
        local = set()
        references.append(weakref.ref(local))
        error("boom")

    references = []
    xpcall(failing, handler)
    assert references[0]() is None


def test_it_shows_a_yield_from_under_a_generator():
    def row(co):
        co.yield_()

    def script():
        list(Generator(row, running()[0]))

    with create(script) as co:
        resume(co)
        assert calls(traceback(co)) == ["row", "script"]
