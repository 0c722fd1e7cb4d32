"""Ported scripts beside real Lua: what would corrupt a runtime is refused, and the rest works."""

import importlib
import sys

import pytest

from stackful import Coroutine, CoroutineError, accelerated, pull, tasks
from stackful.lua import coroutine
from tests.support import in_task, started

pytestmark = pytest.mark.skipif(
    not (accelerated and sys.platform == "linux"), reason="needs the guard"
)
REMEDY = r"lupa.*Lua's own coroutine\.yield"


def runtime(version):
    name = f"lupa.{version}"
    lua = pytest.importorskip(name, reason=f"needs {name}").LuaRuntime()
    lua.globals().wait = coroutine.yield_
    return lua


@pytest.fixture(params=["lua51", "lua54", "lua55", "luajit21"])
def lua(request):
    return runtime(request.param)


GIFT = "function(name) local gift = wait(name) return name .. ' got ' .. gift end"
LOOP = "function(step) local t = {} for i = 1, 3 do t[i] = step() end return table.concat(t) end"


def test_two_scripts_that_wait_in_python_must_end_newest_first(lua):
    ann, bob = (coroutine.create(lua.eval(GIFT)) for _ in range(2))
    coroutine.resume(ann, "ann"), coroutine.resume(bob, "bob")
    with pytest.raises(CoroutineError, match=REMEDY):
        ann.resume("tea")
    assert (bob.resume("jam"), ann.resume("tea")) == ("bob got jam", "ann got tea")


@pytest.mark.parametrize("between", [0, 2], ids=["directly", "through coroutines"])
def test_a_lua_loop_cannot_suspend_a_script_of_its_own_lua(lua, between):
    step = coroutine.wrap(lambda: lua.eval(GIFT)("ann"))
    for _ in range(between):
        step = Coroutine(step).resume
    with pytest.raises(CoroutineError, match=REMEDY):
        lua.eval(LOOP)(step)
    assert lua.eval("1 + 1") == 2


def test_nor_can_it_each_time_that_the_script_tries_again(lua):
    script = lua.eval("function() return tostring(pcall(wait)) .. tostring(pcall(wait)) end")
    assert lua.eval(LOOP)(lambda: Coroutine(script).resume()) == "falsefalse" * 3


def test_nor_can_one_in_a_coroutine_or_a_greenlet(lua):
    def loop():
        with pytest.raises(CoroutineError, match=REMEDY):
            lua.eval(LOOP)(coroutine.wrap(lambda: lua.eval(GIFT)("ann")))
        return Coroutine(lua.eval(GIFT), "bob").resume()

    assert Coroutine(loop).resume() == "bob"
    assert importlib.import_module("greenlet").greenlet(loop).switch() == "bob"


def test_nor_can_it_resume_or_close_one_that_python_has_suspended(lua):
    def drop():
        held.clear()
        return str(len(log))

    def script():
        try:
            lua.eval(GIFT)("ann")
        finally:
            log.append("closed")

    def resume():
        with pytest.raises(CoroutineError, match=REMEDY):
            held[0].resume("tea")
        return "-"

    log, held = [], [started(Coroutine(script))]
    assert lua.eval(LOOP)(resume) == "---"
    assert lua.eval(LOOP)(drop) == "000"
    Coroutine(int).resume()
    assert log == ["closed"]


@in_task
def test_one_task_at_a_time_may_wait_inside_lua(lua):
    def refused():
        with pytest.raises(CoroutineError, match=REMEDY):
            nap(tasks.sleep)

    nap = lua.eval("function(sleep) sleep(1) return 'rested' end")
    assert tasks.gather(lambda: nap(tasks.sleep), refused) == ["rested", None]


def test_a_python_loop_may_step_one_script_and_call_lua_meanwhile(lua):
    walk = lua.eval("function(emit) for i = 1, 3 do emit(i) end end")
    pairs = [
        (lua.eval(f"{a} * 10"), b) for a in pull(lambda e: walk(e)) for b in pull(lambda e: walk(e))
    ]
    assert pairs == [(a, b) for a in (10, 20, 30) for b in (1, 2, 3)]


def test_a_lua_loop_may_step_a_ported_script_that_calls_lua_between_its_waits(lua):
    def script():
        for n in range(3):
            coroutine.yield_(lua.eval(f"{n} + 1"))

    with Coroutine(script) as co:
        assert lua.eval(LOOP)(co.resume) == "123"


def test_different_luas_take_turns_freely():
    old, new = runtime("lua51"), runtime("lua54")
    ann, bob = started(Coroutine(old.eval(GIFT), "ann")), started(Coroutine(new.eval(GIFT), "bob"))
    assert (ann.resume("tea"), bob.resume("jam")) == ("ann got tea", "bob got jam")
    walk = new.eval("function() for i = 1, 3 do wait(i) end end")
    with Coroutine(lambda: walk()) as co:
        assert old.eval(LOOP)(co.resume) == "123"
