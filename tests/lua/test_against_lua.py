"""Random programs, written once in Lua and once in Python, must log the same."""

import random
import re
import textwrap
import types

import pytest
from lupa import lua54, lua55

from stackful import lua

SLOTS = 4
SIGNATURES = [(), ("a",), ("a", "b"), ("a", "..."), ("...",)]

LUA_PRELUDE = """
local log, co, wrapped, T = {}, {[0] = coroutine.running()}, {}, {}
local function show(...)
    local parts = table.pack(...)
    for i = 1, parts.n do parts[i] = parts[i] == T and "T" or tostring(parts[i]) end
    log[#log + 1] = parts.n .. ": " .. table.concat(parts, " ")
end
local function four(a, b, c, d) show(a, b, c, d) end
local function handler(e, missing) show(e, missing) return "handled", "spare" end
"""

# As in 5.4, an explicit argument never closes the running coroutine here.
LUA_5_5_PRELUDE = """
local close = coroutine.close
local coroutine = setmetatable({}, {__index = coroutine})
local function pass_on(ok, ...) if ok then return ... end error(..., 0) end
function coroutine.close(...)
    if ... == coroutine.running() then error("cannot close a running coroutine", 0) end
    return pass_on(pcall(close, ...)) -- called straight from pcall, it adds no position
end
"""

PYTHON_PRELUDE = """
co, wrapped = {0: coroutine.running()[0]}, {}
def show(*values):
    log.append(f"{len(values)}: " + " ".join("T" if v == T else tostring(v) for v in values))
def told(result):
    show(result.ok, *result.values)
def four(given):
    show(*unpack(given, 4))
def handler(e, missing):
    show(e, missing)
    return Values("handled", "spare")
"""


def in_python(text):
    """Translate what differs only in spelling."""
    for word, ours in ("nil", "None"), ("false", "False"), ("...", "*rest"):
        text = text.replace(word, ours)
    return text


class Writer:
    """Each method returns a piece of program, in Lua and in Python.

    If `exact`, the table T is a tuple, and only the forms that keep the count are used.
    """

    def __init__(self, seed, exact, is_5_5):
        self.rng, self.exact, self.is_5_5 = random.Random(seed), exact, is_5_5

    def arguments(self, scope, *first):
        atoms = ["nil", "nil", "false", "T", "1.5", "'s'", str(self.rng.randrange(100))]
        atoms += [name for name in scope if name != "..."]
        chosen = self.rng.choices(atoms, k=self.rng.randint(0, 3))
        rest = ["..."] if "..." in scope and self.rng.random() < 0.5 else []
        return ", ".join([*first, *chosen, *rest])

    def function(self, depth):
        """Define f."""
        scope = self.rng.choice(SIGNATURES)
        names = ", ".join(scope)
        pairs = [self.statement(depth, scope) for _ in range(self.rng.randint(1, 5))]
        theirs, ours = map("\n".join, zip(*pairs, strict=True))
        return (
            f"local f = function({names})\nshow({names})\n{theirs}\nend",
            in_python(f"def f({names}):\n    show({names})\n") + textwrap.indent(ours, "    "),
        )

    def protected(self, depth, scope):
        """Define f, and return a call of it too."""
        outer, *first = self.rng.choice(
            [
                ("pcall", "f"),
                ("pcall", "pcall", "f"),
                ("xpcall", "f", "handler"),
                ("pcall", "xpcall", "f", "handler"),
                ("xpcall", "pcall", "handler", "pcall", "f"),
            ]
        )
        return *self.function(depth), f"{outer}({self.arguments(scope, *first)})"

    def result(self, call):
        """Show or return what a call that gives a Result does."""
        if self.rng.random() < 0.15:
            return f"do return {call} end", f"return {in_python(call)}"
        return f"show({call})", f"told({in_python(call)})"

    def statement(self, depth, scope):
        rng = self.rng
        i, anyone = rng.randint(1, SLOTS), f"co[{rng.randint(0, SLOTS)}]"
        args = self.arguments(scope)
        ours = in_python(args)
        kinds = ["resume"] * 6 + ["yield_all"] * 4 + ["pcall"] * 3 * (depth > 0)
        kinds += [] if self.exact else ["wrap", "wrap", "yield", "yield", "assert"]
        kinds += ["close itself"] * self.is_5_5
        match rng.choice([*kinds, "close", "status", "error", "running", "return", "spare"]):
            case "resume":
                return self.result(f"coroutine.resume({self.arguments(scope, anyone)})")
            case "yield_all":
                return f"show(coroutine.yield({args}))", f"show(*coroutine.yield_all({ours}))"
            case "yield":
                return f"four(coroutine.yield({args}))", f"four(coroutine.yield_({ours}))"
            case "wrap":  # called straight from pcall, Lua adds no position to the error
                text = f"four(pcall({self.arguments(scope, f'wrapped[{i}]')}))"
            case "assert":
                args = self.arguments(scope, rng.choice(["nil", "false", "0"]))
                args = re.sub(r"nil|\b[ab]\b|\.\.\.", "false", args) if self.is_5_5 else args
                return (
                    f"four(pcall(assert, {args}))",
                    in_python(f"four(pcall(assert_, Values({args})))"),
                )
            case "close":
                return self.result(f"pcall({self.arguments(scope, 'coroutine.close', anyone)})")
            case "close itself":
                return self.result("pcall(coroutine.close)")
            case "status":
                spare = self.arguments(scope, anyone)
                text = f"show(coroutine.status({spare}), coroutine.isyieldable({spare}))"
            case "spare":
                args = self.arguments(scope, rng.choice(["nil", "T", "2", anyone]))
                return f"show(type({args}))", in_python(f"show(type_({args}))")
            case "error":
                # Lua 5.5 puts a message in place of a nil.
                value = rng.choice(["nil", "false", "T", "7", "'e'"][self.is_5_5 :])
                text = f"error({self.arguments(scope, value, '0')})"
            case "running":  # this also hands a wrap's coroutine to resume and close
                return f"co[{i}] = coroutine.running()", f"co[{i}] = coroutine.running()[0]"
            case "return":
                forms = [
                    (args, f"Values({ours})"),
                    (args, f"({ours},)" if args else ""),
                    (f"coroutine.yield({args})", f"coroutine.yield_all({ours})"),
                ]
                theirs, ours = rng.choice(forms)
                return f"do return {theirs} end", f"return {ours}"
            case _:
                *definitions, call = self.protected(depth - 1, scope)
                return tuple(map("\n".join, zip(definitions, self.result(call), strict=True)))
        return text, in_python(text)

    def program(self):
        pairs = [(LUA_5_5_PRELUDE * self.is_5_5 + LUA_PRELUDE, PYTHON_PRELUDE)]
        for i in range(1, SLOTS + 1):
            made = f"co[{i}] = coroutine.create(f)\nwrapped[{i}] = coroutine.wrap(f)"
            pairs += [self.function(2), (made, made)]
        for _ in range(15):
            theirs, ours, call = self.protected(1, ())
            pairs += [(theirs, ours), (f"show({call})", f"told({in_python(call)})")]
        pairs.append(("return table.concat(log, '\\n')", ""))
        return map("\n".join, zip(*pairs, strict=True))


def run_in_python(source, table):
    log, made = [], []

    def recorded(yield_):
        """Keep each coroutine that yields, so that the test can close it."""
        return lambda *values: made.append(lua.coroutine.running()[0]) or yield_(*values)

    library = types.SimpleNamespace(**vars(lua.coroutine))
    library.yield_, library.yield_all = recorded(library.yield_), recorded(library.yield_all)
    exec(source, {**vars(lua), "coroutine": library, "log": log, "T": table})
    logged = log[:]
    for co in made:
        lua.pcall(lua.coroutine.close, co)
    return logged


@pytest.mark.parametrize("exact", [False, True], ids=["packed", "exact"])
@pytest.mark.parametrize(
    "seeds",
    [range(100), pytest.param(range(100, 1200), marks=pytest.mark.stress)],
    ids=["few", "many"],
)
@pytest.mark.parametrize("version", [lua54, lua55], ids=["5.4", "5.5"])
def test_no_difference_from_lua(seeds, exact, version):
    runtime, words = version.LuaRuntime(), set()
    for seed in seeds:
        theirs, ours = Writer(seed, exact, version is lua55).program()
        log = run_in_python(ours, (3, 4) if exact else [])
        assert log == runtime.execute(theirs).split("\n"), f"seed {seed}"
        words.update(" ".join(log).split())
    assert {"normal", "dead", "non-suspended", "outside", "close", "handled", "0:", "7:"} <= words
