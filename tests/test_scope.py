import pytest

from stackful import CoroutineError, Generator, Scope, yield_
from tests.support import counting, started


def fail(error):
    raise error


def test_exit_runs_everything_newest_first():
    log = []
    with Scope() as scope:
        g = started(Generator(counting, log))
        assert scope.own(g) is g
        scope.defer(log.append, "deferred")
        scope.defer(scope.defer, log.append, "added during exit")
    assert log == ["added during exit", "deferred", "closed"]


def test_failures_leave_as_one_group_with_the_blocks_own_error():
    own, first, second, log = KeyError(), ValueError(), KeyboardInterrupt(), []
    with pytest.raises(BaseExceptionGroup) as caught, Scope() as scope:
        scope.defer(log.append, "ran")
        scope.defer(fail, second)
        scope.defer(fail, first)
        raise own
    assert (caught.value.exceptions, log) == ((own, first, second), ["ran"])


def test_the_blocks_error_alone_leaves_as_it_is():
    with pytest.raises(KeyError), Scope() as scope:
        scope.defer(int)
        raise KeyError


def test_a_close_is_not_counted_among_the_errors():
    def body(cleanup):
        with Scope() as scope:
            scope.defer(fail, cleanup)
            yield_()

    assert started(Generator(body, GeneratorExit())).close() is None
    with pytest.raises(ExceptionGroup) as caught:
        started(Generator(body, KeyError())).close()
    assert [type(error) for error in caught.value.exceptions] == [KeyError]


def test_misuse_is_refused():
    with Scope() as scope:
        with pytest.raises(TypeError, match="use defer"):
            scope.own(42)
        with pytest.raises(TypeError, match="not callable"):
            scope.defer(None)
    for misuse in (lambda: scope.defer(int), scope.__enter__):
        with pytest.raises(CoroutineError, match="open a new one"):
            misuse()
