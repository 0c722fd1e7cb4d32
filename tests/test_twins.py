"""With and without the C extension, every public callable looks and binds the same."""

import inspect
import json
import pickle

import pytest

from stackful import Coroutine, Generator, accelerated, go, tasks, transfer, yield_
from stackful.lua import coroutine
from tests.support import run_python


@pytest.fixture(scope="module")
def twins():
    found = {}
    for pure in "01":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("STACKFUL_PURE", pure)
            process = run_python("tests/twins.py")
        assert (process.returncode, process.stderr) == (0, "")
        described = json.loads(process.stdout)
        found[described["accelerated"]] = described["callables"]
    return found


def test_they_have_the_same_signatures_and_bind_alike(twins):
    if True not in twins:
        pytest.skip("needs the C extension")
    assert len(twins[True]) > 300
    assert twins[True] == twins[False]
    assert (twins[False][".yield_"]["binds"], twins[False][".pull"]["binds"]) == (False, True)


def test_none_has_a_private_parameter(twins):
    for callables in twins.values():
        private = [
            (name, parameter)
            for name, each in callables.items()
            for parameter, kind, _ in each["parameters"]
            if parameter.startswith("_") and kind != "VAR_POSITIONAL"
        ]
        assert private == []


def test_a_named_yield_takes_one_value():
    def body():
        with tasks.nursery(), pytest.raises(TypeError):
            co.yield_("a", "b")

    co = Coroutine(body)
    assert (co.resume(), co.done) == (None, True)
    with pytest.raises(TypeError):
        go.coro_new(lambda first, yield_: yield_(1, 2))[0]()
    with pytest.raises(TypeError):
        Generator(yield_).__next__(1)


@pytest.mark.parametrize("fn", [yield_, transfer, coroutine.resume, coroutine.yield_])
def test_each_is_a_routine_that_pickles_by_name(fn):
    assert inspect.isroutine(fn)
    assert pickle.loads(pickle.dumps(fn)) is fn


@pytest.mark.skipif(not accelerated, reason="needs the C extension")
def test_the_extension_has_the_docstrings_of_the_rules():
    from stackful._core import yields
    from stackful._core.transfers import transfer as in_python

    assert inspect.getdoc(transfer) == inspect.getdoc(in_python)
    assert inspect.getdoc(yield_).split() == inspect.getdoc(yields.yield_).split()
