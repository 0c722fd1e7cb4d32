"""The one contract of the adapters: each, with each of its options, through every mishap."""

import contextvars
import functools
import os
import threading
import warnings
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

import pytest

from stackful import CoroutineError, debug, no_yield, tasks
from tests.adapters import ADAPTERS, END
from tests.support import on_thread, unix_only

ALL = [0, 1, 2, 3]
pytestmark = pytest.mark.parametrize("adapter", ADAPTERS, ids=str)
at_each_point = pytest.mark.parametrize("point", range(len(ALL)))


def in_task(test):
    return functools.wraps(test)(lambda **kwargs: tasks.run(functools.partial(test, **kwargs)))


def numbers(point=None, mishap=None):
    """Make a producer of ALL, which leaves the number at `point` to `mishap(send, n)`."""

    def producer(send):
        for n in ALL:
            mishap(send, n) if n == point else send(n)

    return producer


def outcome(adapter, producer):
    """Return the items that a consumer gets, and the error that ends them, or None."""
    items = []
    try:
        with adapter.opened(producer) as take:
            items.extend(iter(take, END))
    except Exception as error:
        return items, error
    return items, None


def swallowing(refusals, send, n):
    """Call back as a library does that logs errors."""
    try:
        send(n)
    except Exception as refusal:
        refusals.append(refusal)


def check_refusal(adapter, point, refusals, items, error):
    """All arrives; or all but the refused item does, and then that very refusal."""
    if not refusals:
        assert (items, error) == (ALL, None)
        return
    assert type(refusals[0]) is CoroutineError
    assert items == [n for n in ALL if n != point]
    was_made_up_for = adapter.name == "feeder" and point != ALL[-1]  # by the next read
    assert error is (None if was_made_up_for else refusals[0])


@in_task
def test_with_no_mishap_all_arrives_and_it_stays_ended(adapter):
    with adapter.opened(numbers()) as take:
        assert [take() for _ in range(len(ALL) + 2)] == [*ALL, END, END]


@at_each_point
@in_task
def test_an_error_comes_after_the_items_before_it(adapter, point):
    def fail(send, n):
        raise failure

    failure = OSError()
    assert outcome(adapter, numbers(point, fail)) == (ALL[:point], failure)


@at_each_point
@in_task
def test_after_a_time_out_it_goes_on_or_raises_but_never_ends_short(adapter, point):
    def stall(send, n):
        stalled.set_result(None)
        go_on.result(30) if adapter.thread else tasks.await_(go_on)
        send(n)

    def time_out():
        tasks.await_(stalled)
        scope.cancel()
        if adapter.name == "iterate":  # whose close would wait for the thread
            tasks.sleep(0.01)
            release()

    def release():
        with suppress(InvalidStateError):
            go_on.set_result(None)

    def consume(take):
        with scope:
            items.extend(iter(take, END))
        release()
        items.extend(iter(take, END))

    items, scope, stalled, go_on = [], tasks.CancelScope(), Future(), Future()
    is_closed = adapter.name == "iterate" or not (adapter.thread or adapter.name == "produce")
    with tasks.nursery() as nursery:
        nursery.start_soon(time_out)
        with adapter.opened(numbers(point, stall)) as take:
            try:
                consume(take)
            except (CoroutineError, tasks.TaskCancelled) as error:
                assert (is_closed, "make a new" in str(error)) == (True, True)
                assert items == ALL[: len(items)]
            else:
                assert items == ALL
    assert scope.cancelled_caught


@at_each_point
@in_task
def test_a_refusal_that_is_swallowed_reaches_the_consumer(adapter, point):
    def barred(send, n):
        with no_yield():
            swallowing(refusals, send, n)

    refusals = []
    items, error = outcome(adapter, numbers(point, barred))
    assert refusals or adapter.name == "produce"  # whose emit may have no need to wait
    check_refusal(adapter, point, refusals, items, error)


@at_each_point
@in_task
def test_a_refusal_that_is_replaced_is_the_cause(adapter, point):
    def replace(send, n):
        with no_yield():
            while not refusals:
                swallowing(refusals, send, n)
        raise OSError

    refusals = []
    items, error = outcome(adapter, numbers(point, replace))
    assert (items[:point], type(error), error.__cause__) == (ALL[:point], OSError, refusals[0])


@in_task
def test_an_early_close_raises_a_refusal_that_was_swallowed(adapter):
    def producer(send):
        with no_yield():
            while not refusals:
                swallowing(refusals, send, 0)
        if adapter.name != "feeder":  # whose next read would make up for it
            send(1)

    refusals = []
    with pytest.raises(CoroutineError) as caught, adapter.opened(producer) as take:
        while take() == 0:
            pass
    assert caught.value is refusals[0]


@at_each_point
@in_task
def test_a_callback_from_another_thread_arrives_or_is_missed(adapter, point):
    refusals = []
    producer = numbers(point, functools.partial(on_thread, swallowing, refusals))
    items, error = outcome(adapter, producer)
    assert bool(refusals) is not adapter.thread
    assert all("thread=True" in str(refusal) for refusal in refusals)
    check_refusal(adapter, point, refusals, items, error)


@at_each_point
@in_task
def test_a_callback_from_another_task_arrives_or_is_missed(adapter, point):
    def from_task(send, n):
        tasks.gather(lambda: swallowing(refusals, send, n))

    refusals = []
    items, error = outcome(adapter, numbers(point, from_task))
    assert bool(refusals) is not (adapter.thread or adapter.name == "produce")
    check_refusal(adapter, point, refusals, items, error)


@in_task
def test_a_callback_from_the_consumers_own_call_arrives_or_is_missed(adapter):
    def producer(send):
        callbacks.append(send)
        for n in range(10):
            send(n)

    callbacks, refusals, items, error = [], [], [], None
    try:
        with adapter.opened(producer) as take:
            items.append(take())
            swallowing(refusals, callbacks[0], 99)
            items.extend(iter(take, END))
    except CoroutineError as raised:
        error = raised
    assert sorted(items) == [*range(10), *([] if refusals else [99])]
    assert error is (refusals[0] if refusals and adapter.name != "feeder" else None)


@unix_only("fork")
@pytest.mark.untraced
@pytest.mark.parametrize("leaves_by", ["returning", "exit"])
@in_task
def test_a_forked_child_is_refused_and_never_runs_the_consumer(adapter, leaves_by):
    def producer(send):
        send(0)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
        if child:
            statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            return send(1)
        refusals = []
        swallowing(refusals, send, 99)
        if "forked child" not in str(refusals):
            os._exit(1)
        if leaves_by == "exit":
            raise SystemExit(7)

    statuses, parent = [], os.getpid()
    try:
        assert outcome(adapter, producer) == ([0, 1], None)
    finally:
        if os.getpid() != parent:
            os._exit(2)
    assert statuses == [7 if leaves_by == "exit" else 0]


def endless(log):
    def producer(send):
        try:
            while True:
                send(0)
        finally:
            log.append(threading.current_thread())

    return producer


@pytest.mark.parametrize("taken", [0, 1, 3])
@in_task
def test_an_early_close_unwinds_the_producer_and_leaves_no_thread(adapter, taken):
    log = []
    with adapter.opened(endless(log)) as take:
        assert [take() for _ in range(taken)] == [0] * taken
    assert len(log) == (taken > 0 or adapter.name == "produce")
    assert [thread.is_alive() for thread in log] == [not adapter.thread] * len(log)


@in_task
def test_so_does_a_drop(adapter, no_gc):
    if adapter.name == "produce":
        pytest.skip("it is a `with` block, and cannot be dropped while it is open")
    log = []
    block, take = adapter.open(endless(log))
    assert take() == 0
    del block, take
    while len(debug.live()) > 1:  # asyncio closes what it drops at a later turn
        assert adapter.name == "iterate"
        tasks.sleep(0.001)
    assert [thread.is_alive() for thread in log] == [not adapter.thread]


@in_task
def test_the_producers_settings_stay_inside(adapter):
    def producer(send):
        send(setting.get())
        token = setting.set(2)
        with suppress(GeneratorExit):
            while True:
                send(setting.get())
        setting.reset(token)

    setting = contextvars.ContextVar("setting")
    setting.set(1)
    with adapter.opened(producer) as take:
        assert (take(), take(), setting.get()) == (1, 2, 1)
        setting.set(3)
        assert [take() for _ in range(5)] == [2] * 5
    assert setting.get() == 3


@in_task
def test_nothing_is_read_ahead_unless_that_is_asked_for(adapter):
    def producer(send):
        while True:
            made.append(len(made))
            send(0)

    made = []
    ahead = adapter.options.get("prefetch", adapter.options.get("capacity", 0))
    with adapter.opened(producer) as take:
        for taken in range(1, 50):
            take()
            tasks.checkpoint()
            in_hand = adapter.name in ("feeder", "produce") or (ahead and adapter.thread)
            assert len(made) <= taken + ahead + bool(in_hand)
