"""The public names of the package and of its one-file modules."""

import importlib
import inspect
import pydoc

import pytest

from tests.support import public_names

PUBLIC = {
    "stackful": "Coroutine CoroutineError Feeder Generator Scope State accelerated chunks"
    " consumer current deep generator no_yield pipe pull transfer yield_ yield_from",
    "stackful.aio": "call iterate",
    "stackful.steps": "Chain first",
    "stackful.debug": "dump listen live",
    "stackful.testing": "VirtualClock",
    "stackful.go": "ErrCanceled coro_new iter_pull iter_pull2 range_over",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_no_more(module):
    assert public_names(module) == sorted(PUBLIC[module].split())


@pytest.mark.parametrize(
    "name", [*PUBLIC, *(f"stackful.{each}" for each in ("lua", "lua.coroutine", "tasks", "net"))]
)
def test_every_public_call_has_its_help(name):
    module = importlib.import_module(name)
    calls = {public: getattr(module, public) for public in module.__all__}
    for public, kind in list(calls.items()):
        ours = [c for c in getattr(kind, "__mro__", ()) if c.__module__.startswith("stackful")]
        methods = {key for c in ours for key in vars(c) if not key.startswith("_")}
        calls |= {f"{public}.{key}": inspect.getattr_static(kind, key) for key in methods}
    routines = {key: each for key, each in calls.items() if callable(each)}
    assert routines
    assert [key for key, each in routines.items() if not pydoc.getdoc(each)] == []
