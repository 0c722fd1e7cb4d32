"""The public names of `stackful.lua`."""

import pytest

from tests.support import public_names

PUBLIC = {
    "stackful.lua": "LuaError Result Values assert_ coroutine error pcall tail tail_calls"
    " tostring type_ unpack xpcall",
    "stackful.lua.coroutine": "close create isyieldable resume running status traceback wrap"
    " yield_ yield_all",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_no_more(module):
    assert public_names(module) == sorted(PUBLIC[module].split())
