import pytest

from stackful import tasks
from stackful.steps import first
from tests.support import in_task


def test_a_chain_is_reused_and_extended_without_changing():
    parse = first(int).then(abs)
    doubled, shown = parse.then(lambda n: n * 2), parse.then(hex)
    assert (parse("-3"), doubled("-3"), shown("-11", base=2), parse("4")) == (3, 6, "0x3", 4)
    assert repr(shown) == "first(int).then(abs).then(hex)"


def test_a_chain_can_be_started_and_nested():
    inner = first(str.strip).then(len)
    with tasks.nursery() as n:
        task = n.start_soon(first(str).then(inner).then(float), 123)
    assert task.result() == 3.0


@in_task
def test_it_stops_between_steps_when_cancelled():
    log = []
    with tasks.CancelScope() as scope:
        first(log.append).then(lambda _: scope.cancel()).then(log.append)("first")
    assert (log, scope.cancelled_caught) == (["first"], True)


def test_a_step_must_be_a_plain_function():
    with pytest.raises(TypeError, match="callable"):
        first(int).then(3)
