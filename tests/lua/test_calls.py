"""Arguments are fitted to parameters, and a call hides nothing from the collector."""

import functools
import gc
import weakref

import pytest

from stackful.lua import Values, assert_, coroutine, error, pcall, tostring, type_, unpack, xpcall
from stackful.lua.coroutine import create, resume, running, yield_, yield_all
from tests.support import SEES_STACKS


class Pair:
    def __init__(self, a, b="default"):
        self.both = a, b

    def __call__(self, a, b="default"):
        return a, b

    def __eq__(self, other):
        return self.both == other


@pytest.mark.parametrize("protect", [pcall, lambda f, *args: xpcall(f, str, *args)])
@pytest.mark.parametrize(
    "f",
    [lambda a, b="default": (a, b), Pair, Pair(0), Pair(0).__call__, functools.partial(Pair(0))],
)
def test_a_protected_call_fits_its_arguments(protect, f):
    assert [protect(f).value, protect(f, 1, 2, 3).value] == [(None, "default"), (1, 2)]


def test_so_does_a_call_of_something_written_in_c():
    for _ in "12":  # the second time it is known
        assert [pcall(len, "ab", 0), pcall("ab".upper, 0), pcall(float, "1", 0)] == [
            (True, 2), (True, "AB"), (True, 1.0),
        ]  # fmt: skip
        assert [pcall(max, 1, 3, 2), pcall(int, "11", 2)] == [(True, 3)] * 2
        assert pcall(str.upper, "ab", 0) == (True, "AB")


def test_what_a_partial_has_bound_is_counted():
    def three(a, b, c):
        return a, b, c

    assert pcall(functools.partial(three, 1), 2).value == (1, 2, None)
    assert pcall(functools.partial(three, 1, c=3), 2, 9).value == (1, 2, 3)
    if hasattr(functools, "Placeholder"):
        assert pcall(functools.partial(three, functools.Placeholder, 2), 1, 3, 9).value == (1, 2, 3)


def test_the_handler_is_fitted_too():
    assert xpcall(error, lambda: "none", 1).value == "none"
    assert xpcall(error, lambda e, more: [e, more], 1).value == [1, None]


def test_a_decorator_may_add_or_take_arguments():
    def query(db, text):
        return db, text

    adds = functools.wraps(query)(lambda *args: query("db", *args))
    takes = functools.wraps(query)(lambda tries, *args: query(*args))
    assert pcall(adds, "q") == pcall(takes, 3, "db", "q") == (True, ("db", "q"))


def test_a_callable_that_cannot_be_inspected_gets_its_arguments_as_they_are():
    class Proxy:
        def __getattr__(self, name):
            raise LookupError(name)

        __call__ = staticmethod(max)

    assert pcall(Proxy(), 1, 2) == (True, 2)


@pytest.mark.parametrize("count", [0, 1, 30, 31, 1000])
def test_any_number_of_arguments_arrive(count):
    assert pcall(Values, *range(count)).values == tuple(range(count))


def test_the_librarys_functions_drop_spare_arguments():
    assert (coroutine.status(*running(1)), coroutine.isyieldable(*running())) == ("running", False)
    assert (coroutine.close(create(print, 1), 2), coroutine.wrap(int, 1)()) == ((True, None), 0)
    assert (type_(1, 2), tostring(1, 2), unpack(1, 1, 2), assert_(1, 2, 3)) == (
        "number", "1", (1,), 1,
    )  # fmt: skip
    assert pcall(lambda: error("e", 0, "spare")) == (False, "e")
    assert coroutine.traceback("m", 999, "spare") == "m\nstack traceback:"


@pytest.mark.parametrize("f", [pcall, assert_, type_, tostring])
def test_a_missing_value_is_luas_error(f):
    assert pcall(f).value == f"bad argument #1 to '{f.__name__.rstrip('_')}' (value expected)"


class Actor:
    def __init__(self, script, log):
        self.log, self.co = log, create(self.run)
        resume(self.co, script)

    def run(self, script):
        try:
            script(self)
        finally:
            self.log.append("closed")

    def wait(self, seconds=0, *more):
        yield_(seconds)

    def complain(self, problem):
        self.log.append(problem)


SCRIPTS = {
    "pcall": lambda me: pcall(me.wait),
    "pcall with an argument": lambda me: pcall(me.wait, 5),
    "pcall with the owner": lambda me: pcall(Actor.wait, me, 5, me, me, me, me, me, me, me, me, me),
    "pcall with a spare one": lambda me: pcall(lambda: me.wait(), me),
    "pcall of yield": lambda me: pcall(yield_, me, 1),
    "xpcall": lambda me: xpcall(me.wait, me.complain),
    "xpcall with an argument": lambda me: xpcall(me.wait, me.complain, me),
    "nested": lambda me: pcall(xpcall, pcall, me.complain, me.wait, me),
    "several values": lambda me: yield_("wait", me, running()[0]),
    "yield_all": lambda me: yield_all("wait", me),
    "after an error": lambda me: (xpcall(error, coroutine.traceback, me), me.wait()),
    "holding a wrap": lambda me: ((inner := coroutine.wrap(me.wait))(me), me.wait(), inner()),
}


@pytest.mark.skipif(not SEES_STACKS, reason="needs the C twin's view of a stack")
@pytest.mark.parametrize("shape", SCRIPTS)
def test_a_script_is_collected_with_its_owner(shape):
    log = []
    owners = [weakref.ref(Actor(SCRIPTS[shape], log)) for _ in range(50)]  # hot code too
    gc.collect()
    gc.collect()
    assert ([owner for owner in owners if owner()], log) == ([], ["closed"] * 50)


@pytest.mark.parametrize("shape", SCRIPTS)
def test_a_script_whose_owner_lives_is_left_alone(shape):
    actor = Actor(SCRIPTS[shape], [])
    gc.collect()
    assert (resume(actor.co).ok, actor.log) == (True, ["closed"])
    vars(actor).clear()
