import copy
import functools
import gc
import inspect
import pickle
import typing

import pytest

from stackful import CoroutineError, Generator, consumer, generator, no_yield, yield_, yield_from


def signature(a, /, b, *rest, c, d=4, **others):
    """Its docstring."""
    yield_((a, b, rest, c, d, others))


def test_the_call_gives_a_generator_keywords_and_all(thread):
    decorated = generator(thread=thread)(signature)
    g = decorated(1, 2, 3, c="c", a="a", thread="theirs")
    assert isinstance(g, Generator)
    assert list(g) == [(1, 2, (3,), "c", 4, {"a": "a", "thread": "theirs"})]
    assert (decorated.__name__, decorated.__doc__) == ("signature", "Its docstring.")


@pytest.mark.parametrize(("args", "kwargs"), [((), {}), ((1, 2), {}), ((1, 2), {"b": 1, "c": 1})])
def test_wrong_arguments_fail_at_the_call_with_pythons_message(args, kwargs):
    with pytest.raises(TypeError) as plain:
        signature(*args, **kwargs)
    with pytest.raises(TypeError) as decorated:
        generator(signature)(*args, **kwargs)
    assert str(decorated.value) == str(plain.value)


def test_a_right_call_lets_no_wrong_one_through_after_it():
    decorated = generator(lambda a, b: yield_((a, b)))
    assert list(decorated(1, 2)) == [(1, 2)]
    with pytest.raises(TypeError, match="'c'"):
        decorated(1, 2, c=3)
    assert list(decorated(1, b=2)) == [(1, 2)]
    for _ in range(2):
        with pytest.raises(TypeError, match="'b'"):
            decorated(1)


def test_other_callables_are_checked_too():
    decorated = generator(functools.partial(signature, 1, c=3))
    with pytest.raises(TypeError, match="'b'"):
        decorated()
    assert next(decorated(2))[:2] == (1, 2)
    assert list(generator(max)(1, 2)) == []


def test_it_works_on_methods():
    class Tree:
        @generator
        def leaves(self, count):
            yield_((self, count))

    tree = Tree()
    assert list(tree.leaves(count=2)) == [(tree, 2)]


def test_a_body_that_drops_a_call_of_itself_is_warned(thread):
    @generator(thread=thread)
    def countdown(n):
        yield_(n)
        if n:
            countdown(n - 1)

    with pytest.warns(RuntimeWarning, match="yield_from") as warned:
        assert list(countdown(2)) == [2]
    assert warned[0].filename == __file__


def test_a_body_that_uses_or_closes_a_call_of_itself_is_not():
    @generator
    def countdown(n):
        yield_(n)
        countdown(n).close()
        if n:
            yield_from(countdown(n - 1))

    countdown(1)
    assert list(countdown(2)) == [2, 1, 0]


def test_a_consumer_is_ready_for_send():
    @consumer
    def total(start):
        try:
            while True:
                start += yield_(start)
        except GeneratorExit:
            return start

    sink = total(start=10)
    assert (sink.send(1), sink.send(2), sink.close()) == (11, 13, 13)


def test_a_generator_whose_yield_from_is_refused_gets_no_warning():
    @generator
    def down(n):
        try:
            return yield_from(down(n - 1))
        except RecursionError:
            with no_yield(), pytest.raises(CoroutineError):
                yield_from(down(0))
            yield_(n)

    assert list(down(10_000)) == [1]
    gc.collect()


def test_nor_does_one_whose_maker_is_closed_or_fails_first():
    @generator
    def both(n):
        later = both(n - 1)
        yield_(1 / n)
        yield_from(later)

    with both(1) as closed:
        assert next(closed) == 1
    with pytest.raises(ZeroDivisionError):
        next(both(0))
    gc.collect()


@generator
def documented(count: int = 2, *, step: int = 1) -> None:
    for n in range(0, count, step):
        yield_(n)


def test_inspect_takes_it_for_a_generator_function():
    class Tree:
        leaves = generator(lambda self: yield_(self))
        kinds = classmethod(leaves)
        plain = staticmethod(documented)

    tree, partly = Tree(), generator(functools.partial(signature, 1))
    assert all(map(inspect.isgeneratorfunction, [documented, tree.leaves, tree.kinds, tree.plain]))
    assert inspect.isgeneratorfunction(partly)
    assert [*tree.leaves(), *tree.kinds(), *tree.plain()] == [tree, Tree, 0, 1]
    assert str(inspect.signature(documented)) == "(count: int = 2, *, step: int = 1) -> None"
    assert typing.get_type_hints(documented)["count"] is int
    assert pickle.loads(pickle.dumps(documented)) is copy.deepcopy(documented) is documented


def test_a_wrapper_of_it_is_not_taken_for_one():
    assert not inspect.isgeneratorfunction(functools.cache(documented))
    assert not inspect.isgeneratorfunction(consumer(signature))


@pytest.fixture
@generator
def resource():
    log = ["set up"]
    yield_(log)
    assert log == ["set up", "used"]


def test_pytest_runs_it_as_a_fixture(resource):
    assert resource == ["set up"]
    resource.append("used")
