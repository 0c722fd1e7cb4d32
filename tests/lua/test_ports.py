"""Whole programs, written in Lua and ported to Python, print the same."""

import runpy

import pytest
from lupa.lua54 import LuaRuntime

from tests.support import ROOT

PROGRAMS = sorted([*ROOT.glob("tests/lua/programs/*.lua"), *ROOT.glob("examples/*.lua")])

PRINT = """
local write = ...
function print(...)
    local parts = table.pack(...)
    for i = 1, parts.n do parts[i] = tostring(parts[i]) end
    write(table.concat(parts, "\\t") .. "\\n")
end
"""


@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: path.stem)
def test_a_port_prints_what_lua_does(path, capsys):
    runtime, lines = LuaRuntime(), []
    runtime.execute(PRINT, lines.append)
    runtime.execute(path.read_text("utf-8"))
    runpy.run_path(str(path.with_suffix(".py")))
    assert len(lines) > 5
    assert capsys.readouterr().out == "".join(lines)
