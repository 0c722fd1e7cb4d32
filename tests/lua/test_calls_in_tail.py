"""Tail calls, beside Lua's own."""

import functools
import inspect

import pytest
from lupa.lua54 import LuaRuntime

from stackful import CoroutineError, deep
from stackful.lua import Values, coroutine, pcall, tail, tail_calls

RELAY = """
local step
local function handle(co, ok, ...)
  if coroutine.status(co) == "dead" then return ... end
  return step(co, coroutine.yield(...))
end
function step(co, ...) return handle(co, coroutine.resume(co, ...)) end
local inner = coroutine.create(function(n) for i = 1, n do coroutine.yield(i) end return -1 end)
local outer, sum = coroutine.wrap(step), 0
for _ = 0, 5000 do sum = sum + outer(inner, 5000) end
return sum
"""


def test_a_driver_relays_any_number_of_yields_as_in_lua():
    @tail_calls
    def handle(co, ok, *values):
        if coroutine.status(co) == "dead":
            return Values(*values)
        return tail(step, co, *coroutine.yield_all(*values))

    @tail_calls
    def step(co, *args):
        r = coroutine.resume(co, *args)
        return tail(handle, co, r.ok, *r.values)

    def count(n):
        for i in range(1, n + 1):
            coroutine.yield_(i)
        return -1

    inner = coroutine.create(count)
    outer = coroutine.wrap(step)
    assert sum(outer(inner, 5000) for _ in range(5001)) == LuaRuntime().execute(RELAY)


class Machine:
    @tail_calls
    def even(self, n):
        return tail(self.odd, n - 1) if n else True

    @tail_calls
    def odd(self, n):
        return tail(self.even, n - 1) if n else False

    @tail_calls
    def __call__(self, n):
        return tail(self if n % 2 else functools.partial(self, n - 1), n - 1) if n else "end"

    @tail_calls
    @staticmethod
    @deep
    def apply(fn, *args):
        return tail(fn, *args)


def test_methods_make_them_too():
    assert (Machine().even(20_001), Machine().odd(20_001)) == (False, True)
    assert Machine()(20_000) == "end"


def test_any_callable_may_be_the_last_and_gets_fitted_arguments():
    assert Machine.apply(divmod, 7, 2, "spare") == (3, 1)
    assert Machine.apply(lambda a, b: (a, b), 1) == (1, None)
    assert pcall(Machine().even, 2, "spare") == (True, True)
    assert pcall(Machine.apply, None) == (False, "attempt to call a nil value")


def test_a_decorator_around_the_callee_is_not_skipped():
    def doubled(fn):
        return functools.wraps(fn)(lambda: 2 * fn())

    assert Machine.apply(doubled(tail_calls(lambda: tail(int, "4")))) == 8


def test_a_function_that_is_not_decorated_is_told_to_be():
    with pytest.raises(CoroutineError, match=r"<lambda>.*@tail_calls"):
        (lambda: tail(int))()


@pytest.mark.parametrize("order", [(deep, tail_calls), (tail_calls, deep)])
def test_deep_may_stand_above_or_below(order):
    def decorate(fn):
        return order[0](order[1](fn))

    @decorate
    def loop(n):
        return tail(loop, n - 1) if n else len(inspect.stack(0))

    @decorate
    def down(n):
        return tail(one_more, n) if n else 0

    def one_more(n):
        return down(n - 1) + 1

    assert loop(50) == loop(2)
    assert down(5000) == 5000
