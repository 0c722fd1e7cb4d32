"""What `@deep` takes, and that the decorated function passes for the plain one."""

import functools
import inspect
import pickle

import pytest

from stackful import Generator, deep, generator, yield_
from tests.support import run_script

FAR = 5000


@deep
def every_kind(a, b=2, /, c=3, *rest, d, e=5, **others):
    """Its docstring."""
    if a:
        return every_kind(a - 1, b, c, *rest, d=d, e=e, **others)
    return a, b, c, rest, d, e, others


def test_every_kind_of_parameter_arrives():
    assert every_kind(FAR, d=4) == (0, 2, 3, (), 4, 5, {})
    assert every_kind(FAR, 1, 1, 1, d=1, e=1, a=1) == (0, 1, 1, (1,), 1, 1, {"a": 1})


def test_it_looks_like_the_function_and_refuses_the_same_calls():
    plain = every_kind.__wrapped__
    assert inspect.signature(every_kind, follow_wrapped=False) == inspect.signature(plain)
    assert (every_kind.__name__, every_kind.__doc__) == ("every_kind", "Its docstring.")
    assert pickle.loads(pickle.dumps(every_kind)) is every_kind
    for fn in plain, every_kind:
        with pytest.raises(TypeError, match=r"^every_kind\(\) missing 1 .* argument: 'd'$"):
            fn(1)


def test_a_parameter_may_have_any_name():
    @deep
    def down(me, fn, type, BaseException, error):
        return down(me - 1, fn, type, BaseException, error) if me else 1 / error

    assert down(FAR, 0, 0, 0, 2) == 0.5
    with pytest.raises(ZeroDivisionError):
        down(FAR, 0, 0, 0, 0)


class Counter:
    @deep
    def method(self, n):
        return n and self.method(n - 1) + 1

    @deep
    @classmethod
    def of_class(cls, n):
        return n and cls.of_class(n - 1) + 1

    @deep
    @staticmethod
    def static(n):
        return n and Counter().static(n - 1) + 1

    @deep
    def __call__(self, n):
        return n and sum(self(n - 1) for _ in "x") + 1


@pytest.mark.parametrize("name", ["method", "of_class", "static", "__call__"])
def test_a_method_of_any_kind(name):
    assert getattr(Counter(), name)(FAR) == FAR


def test_it_goes_on_either_side_of_a_cache_and_under_generator():
    outside = deep(functools.cache(lambda n: n and outside(n - 1) + 1))
    inside = functools.cache(deep(lambda n: n and inside(n - 1) + 1))
    walk = deep(lambda n: walk(n - 1) if n else yield_("leaf"))
    assert (outside(FAR), inside(FAR), list(generator(walk)(FAR))) == (FAR, FAR, ["leaf"])
    assert Generator(every_kind).__name__ == "every_kind"


def native():
    yield


async def asynchronous():
    pass


@pytest.mark.parametrize("fn", [native, asynchronous, generator(lambda: None)])
def test_a_function_whose_call_runs_nothing_is_refused(fn):
    with pytest.raises(TypeError, match="recurse in a plain function"):
        deep(fn)


@pytest.mark.parametrize("thing", [100, Counter])
def test_what_is_no_function_is_refused(thing):
    with pytest.raises(TypeError, match="above a `def`"):
        deep(thing)


def test_it_keeps_the_methods_of_a_cache():
    @deep
    @functools.cache
    def count(n):
        return n and 1 + count(n - 1)

    assert (count(5000), count.cache_info().currsize) == (5000, 5001)
    count.cache_clear()
    assert count.cache_info().currsize == 0


@pytest.mark.parametrize("fn", [pickle.dumps, functools.partial(repr), list.sort, [].__eq__])
def test_a_built_in_function_is_refused(fn):
    with pytest.raises(TypeError, match="a thread with a large stack"):
        deep(fn)


def test_it_works_in_a_finaliser_at_shutdown():
    assert run_script("""
        from stackful import deep
        class Node:
            @deep
            def save(self, levels):
                return self.save(levels - 1) if levels else print("saved")
            def __del__(self):
                self.save(10)
        node = Node()
    """) == ["saved"]
