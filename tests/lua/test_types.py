"""Types and text, as Lua gives them."""

import math
import random
import re
import struct
import weakref

from lupa.lua54 import LuaRuntime

from stackful.lua import coroutine, pcall, tostring, type_


def test_plain_values_have_luas_type_and_text():
    rng = random.Random(0)
    floats = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(200)]
    floats += [sign * 10.0**power for power in range(-6, 18) for sign in (1, -1 / 3)]
    values = [None, True, False, 0, -7, 2**62, "", "é", b"raw", 0.0, -0.0, math.inf, -math.inf]
    values += [number for number in floats if not math.isnan(number)]
    theirs = LuaRuntime().eval("function(v) return type(v), tostring(v) end")
    assert [(type_(v), tostring(v)) for v in values] == list(map(theirs, values))


def test_any_other_value_is_shown_by_its_type_and_address():
    values = [{}, [], print, coroutine.wrap(print), coroutine.create(print), coroutine.running()[0]]
    texts = [tostring(v) for v in (*values, object())]
    assert [re.fullmatch(r"(\w+): 0x[0-9a-f]+", text)[1] for text in texts] == [
        "table", "table", "function", "function", "thread", "thread", "userdata",
    ]  # fmt: skip
    assert len(set(texts)) == len(texts)


def test_str_serves_as_the_tostring_metamethod():
    class Named(dict):
        def __str__(self):
            return "named"

    assert (type_(Named()), tostring(Named())) == ("table", "named")
    assert tostring(pcall(int, "x").value).startswith("invalid literal")


def test_any_coroutine_can_key_a_weak_table(no_gc):
    table = weakref.WeakKeyDictionary({coroutine.running()[0]: "main"})
    table[coroutine.create(print)] = "dropped"
    coroutine.wrap(lambda: table.update({coroutine.running()[0]: "dropped"}))()
    assert dict(table) == {coroutine.running()[0]: "main"}
