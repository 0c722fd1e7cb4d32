"""Random programs, written once in Lua and once in Python, must log the same."""

import random
import textwrap

from lupa.lua54 import LuaRuntime

from stackful import lua

SLOTS = 4

LUA_PRELUDE = """
local log, co, wrapped, bodies = {}, {[0] = coroutine.running()}, {}, {}
local function show(...)
    local parts = table.pack(...)
    while parts.n > 0 and parts[parts.n] == nil do parts.n = parts.n - 1 end
    for i = 1, parts.n do parts[i] = tostring(parts[i]) end
    log[#log + 1] = table.concat(parts, " ", 1, parts.n)
end
"""


def flatten(values):
    for value in values:
        yield from flatten(value) if isinstance(value, tuple) else [value]


def shown(*values):
    parts = list(flatten(values))
    while parts and parts[-1] is None:
        parts.pop()
    words = {"None": "nil", "True": "true", "False": "false"}
    return " ".join(words.get(str(part), str(part)) for part in parts)


def block(rng, depth):
    pairs = [statement(rng, depth) for _ in range(rng.randint(1, 5))]
    return "\n".join(p[0] for p in pairs), textwrap.indent("\n".join(p[1] for p in pairs), "    ")


def statement(rng, depth):
    """Return one statement, in Lua and in Python."""
    n, i = rng.randrange(100), rng.randint(1, SLOTS)
    anyone = rng.randint(0, SLOTS)
    args = ", ".join(str(n + k) for k in range(rng.randint(0, 3)))
    more = args and f", {args}"
    kinds = ["resume"] * 5 + ["yield"] * 5 + ["wrap"] * 2 + ["pcall"] * 2 * (depth > 0)
    match rng.choice([*kinds, "close", "status", "error", "running", "return"]):
        case "resume":
            text = f"show(coroutine.resume(co[{anyone}]{more}))"
        case "yield":
            return f"show(coroutine.yield({args}))", f"show(coroutine.yield_({args}))"
        case "wrap":  # called straight from pcall, Lua adds no position to the error
            text = f"show(pcall(wrapped[{i}]{more}))"
        case "close":
            text = f"show(pcall(coroutine.close, co[{anyone}]))"
        case "status":
            text = f"show(coroutine.status(co[{anyone}]), coroutine.isyieldable(co[{anyone}]))"
        case "error":
            text = rng.choice([f"error({n})", f"error('e{n}', 0)"])
        case "running":  # this also hands a wrap's coroutine to resume and close
            return f"co[{i}] = coroutine.running()", f"co[{i}] = coroutine.running()[0]"
        case "return":
            return f"do return {args} end", f"return {args}"
        case _:
            in_lua, in_python = block(rng, depth - 1)
            return (
                f"show(pcall(function()\n{in_lua}\nend))",
                f"def protected():\n{in_python}\nshow(pcall(protected))",
            )
    return text, text


def programs(seed):
    rng = random.Random(seed)
    in_lua, in_python = [LUA_PRELUDE], []
    for i in range(1, SLOTS + 1):
        body = block(rng, 2)
        in_lua.append(f"bodies[{i}] = function(a, b)\nshow(a, b)\n{body[0]}\nend")
        in_python.append(f"def body(a, b):\n    show(a, b)\n{body[1]}\nbodies[{i}] = body")
        for lines in (in_lua, in_python):
            lines.append(f"co[{i}] = coroutine.create(bodies[{i}])")
            lines.append(f"wrapped[{i}] = coroutine.wrap(bodies[{i}])")
    for _ in range(15):
        step = block(rng, 1)
        in_lua.append(f"show(pcall(function()\n{step[0]}\nend))")
        in_python.append(f"def step():\n{step[1]}\nshow(pcall(step))")
    return "\n".join([*in_lua, "return table.concat(log, '\\n')"]), "\n".join(in_python)


def test_no_difference_from_lua_5_4():
    runtime, words = LuaRuntime(), set()
    for seed in range(500):
        in_lua, in_python = programs(seed)
        log, made = [], []

        class Recorded:
            """The library, keeping each coroutine so that the test can close it."""

            def __getattr__(self, name):
                return getattr(lua.coroutine, name)

            def yield_(self, *values, made=made):
                made.append(lua.coroutine.running()[0])
                return lua.coroutine.yield_(*values)

        names = {"coroutine": Recorded(), "pcall": lua.pcall, "error": lua.error}
        names.update(co={0: lua.coroutine.running()[0]}, wrapped={}, bodies={})
        names["show"] = lambda *values, log=log: log.append(shown(*values))
        exec(in_python, names)
        assert log == runtime.execute(in_lua).split("\n"), f"seed {seed}"
        for co in made:
            lua.pcall(lua.coroutine.close, co)
        words.update(" ".join(log).split())
    assert {"normal", "dead", "non-suspended", "outside", "close"} <= words
