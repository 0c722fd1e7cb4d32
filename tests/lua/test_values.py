"""The number of values survives, in both directions."""

import collections
import copy
import pickle

import pytest

from stackful import Generator
from stackful.lua import LuaError, Result, Values, assert_, coroutine, error, pcall, unpack, xpcall
from stackful.lua.coroutine import create, resume, wrap, yield_, yield_all

Point = collections.namedtuple("Point", "x y")

counted = pytest.mark.parametrize(
    ("values", "packed"),
    [
        ((), None),
        ((None,), None),
        (("no",), "no"),
        (((),), ()),
        (((3, 4),), (3, 4)),
        ((Point(3, 4),), Point(3, 4)),
        ((Result(False, 1),), Result(False, 1)),
        ((3, 4), (3, 4)),
        ((1, None, None), (1, None, None)),
    ],
    ids=repr,
)


@counted
@pytest.mark.parametrize("at_start", [True, False])
def test_values_are_just_what_was_yielded_or_returned(values, packed, at_start):
    co = create(lambda *first: Values(*yield_all(*(first if at_start else yield_all()))))
    if not at_start:
        resume(co)
    for result in resume(co, *values), resume(co, *values), pcall(Values, *values):
        assert (type(result), result, result.values) == (Result, (True, packed), values)
        assert hash(result) == hash((True, packed))
        assert (type(result.value), type(result.values)) == (type(packed), tuple)
        assert unpack(result, 5) == (True, *values, *[None] * 4)[:5]
    assert coroutine.status(co) == "dead"


@counted
def test_wrap_packs_returned_values_as_it_does_yielded_ones(values, packed):
    late = wrap(lambda: Values(*yield_all()))
    late()
    for got in wrap(Values)(*values), late(*values):
        assert (type(got), got) == (type(packed), packed)


def test_iteration_ends_at_a_return_of_no_values():
    assert list(wrap(lambda: yield_(1) or Values())) == [1]
    assert repr(wrap(print)) == "<wrap of <Coroutine print created>>"


def test_a_plain_return_is_no_value_one_or_several():
    returns = [None, 0, (), (1,), (1, None), Point(1, 2), [1, 2]]
    assert [pcall(lambda v: v, v).values for v in returns] == [
        (), (0,), (), (1,), (1, None), (Point(1, 2),), ([1, 2],),
    ]  # fmt: skip


def test_a_failure_has_one_value_and_a_close_none():
    assert [pcall(error, v).values for v in (None, (1, 2))] == [(None,), ((1, 2),)]
    assert coroutine.close(create(print)).values == ()


def test_a_returned_result_is_its_several_values():
    failed = resume(create(lambda: pcall(error, 6)))
    assert (failed.unpack(3), failed.values) == ((True, False, 6), (False, 6))
    assert (failed.value.ok, failed.value.value) == (False, 6)
    assert pcall(pcall, pcall, divmod, 7, 2).values == (True, True, 3, 1)
    assert pcall(pcall, lambda: None).values == (True,)


def test_the_unpack_method_spreads_a_yielded_tuple_but_not_one_in_values():
    wrapped = create(lambda: yield_((3, 4)) or Values((3, 4)))
    assert [resume(wrapped).unpack(3) for _ in "12"] == [(True, 3, 4), (True, (3, 4), None)]


def test_unpack_gives_n_values_of_any_call():
    assert [unpack(v, 2) for v in (None, "no", (1, 2, 3), Values((1, 2)), [1, 2])] == [
        (None, None), ("no", None), (1, 2), ((1, 2), None), ([1, 2], None),
    ]  # fmt: skip
    assert unpack(1, 0) == ()
    with pytest.raises(ValueError, match="number of values"):
        unpack(1, -1)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))]
)
def test_a_copy_keeps_the_count(clone):
    assert repr(clone(Values((1, 2), None))) == "Values((1, 2), None)"
    result = clone(pcall(Values, None))
    assert (repr(result), result.values) == ("Result(ok=True, value=None)", (None,))


def test_a_result_is_still_a_named_pair():
    match pcall(abs, -1)._replace(value=2):
        case Result(True, 2) as result:
            assert result._asdict() == {"ok": True, "value": 2}
        case other:
            pytest.fail(repr(other))


def test_assert_takes_a_tuple_for_several_values():
    refused = [(None, "timeout"), Values(False, 5, 6), (None,), (None, None), ()]
    assert [pcall(assert_, v).value for v in refused] == [
        "timeout", 5, "assertion failed!", None, "bad argument #1 to 'assert' (value expected)",
    ]  # fmt: skip
    assert pcall(assert_, (None, "own"), "given") == (False, "given")
    passed = [(0, None), Values(1), Point(None, 1), Values((None, 1))]
    assert list(map(assert_, passed)) == [(0, None), 1, (None, 1), (None, 1)]


def test_a_handler_gives_one_value():
    assert [xpcall(error, lambda e, v=v: v).values for v in (Values(1, 2), Values())] == [
        (1,),
        (None,),
    ]


def test_yield_all_is_refused_where_yield_is():
    with pytest.raises(LuaError, match="outside a coroutine"):
        yield_all(1)
    handled = wrap(lambda: xpcall(error, lambda _: pcall(yield_all).value))()
    assert handled == (False, "attempt to yield across a C-call boundary")


def test_other_kinds_of_resumer_get_and_give_one_packed_value():
    items = Generator(lambda: yield_(yield_all(1, 2)))
    assert (next(items), items.send((3, 4))) == ((1, 2), ((3, 4),))
    co = create(lambda: yield_all(yield_all(1, 2)))
    assert (co.resume(), co.resume(5), co.resume()) == ((1, 2), (5,), (None,))


@pytest.mark.parametrize(
    ("values", "truth"),
    [((), False), ((None, "why"), False), ((False,), False), ((0,), True), (("", None), True)],
)
def test_values_are_as_true_as_the_first_is_in_lua(values, truth):
    assert bool(Values(*values)) is truth
