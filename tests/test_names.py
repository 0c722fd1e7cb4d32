"""The public names of the package and of its one-file modules."""

import pytest

from tests.support import public_names

PUBLIC = {
    "stackful": "Coroutine CoroutineError Feeder Generator Scope State accelerated chunks"
    " consumer current generator no_yield pipe pull transfer yield_ yield_from",
    "stackful.aio": "call iterate",
    "stackful.steps": "Chain first",
    "stackful.debug": "dump listen live",
    "stackful.testing": "VirtualClock",
    "stackful.go": "ErrCanceled coro_new iter_pull iter_pull2",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_no_more(module):
    assert public_names(module) == sorted(PUBLIC[module].split())
