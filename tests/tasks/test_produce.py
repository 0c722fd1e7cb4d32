import asyncio
from contextlib import suppress

import pytest

from stackful import CoroutineError, Generator, tasks, yield_, yield_from
from stackful.tasks import produce, sleep
from tests.support import after_sleep, failing_clean_up, in_task, items_before, sleeper


def test_it_works_in_plain_code():
    with produce(lambda emit: (emit(1), emit(2, 3), yield_(4))) as items:
        assert list(items) == [1, (2, 3), 4]


@in_task
def test_any_task_under_it_may_emit():
    def push(emit):
        tasks.gather(*(lambda i=i: emit(after_sleep(i, i)) for i in (3, 1, 2)))

    with produce(push) as items:
        assert list(items) == [1, 2, 3]


@in_task
def test_a_time_out_on_one_item_does_not_harm_the_producer():
    with produce(lambda emit: emit(after_sleep(5, "slow"))) as items:
        with tasks.move_on_after(1):
            next(items)
        assert list(items) == ["slow"]


@in_task
def test_its_error_comes_bare_after_earlier_items():
    with produce(lambda emit: (emit(1), emit(2), 1 / 0), capacity=5) as items:
        sleep(1)
        assert (next(items), next(items)) == (1, 2)
        with pytest.raises(ZeroDivisionError):
            next(items)
    with pytest.raises(RuntimeError), produce(lambda emit: next(iter(()))) as items:
        list(items)


@pytest.mark.parametrize("push", [lambda emit: {}[0], lambda emit: failing_clean_up(KeyError())])
@in_task
def test_an_error_that_next_never_met_is_raised_at_exit(push):
    with pytest.raises(KeyError), produce(push):
        sleep(1)


@in_task
def test_leaving_the_block_cancels_it_and_the_blocks_error_leaves_bare():
    log = []
    with pytest.raises(KeyError), produce(lambda emit: sleeper(log)):
        after_sleep(1, KeyError())
    assert log == ["unwound"]


@in_task
def test_a_producer_that_is_stopped_does_not_look_finished():
    with pytest.raises(SystemExit), produce(lambda emit: after_sleep(1, SystemExit())) as items:
        list(items)
        pytest.fail("it took the stop for the end")
    with tasks.move_on_after(1), produce(lambda emit: sleep(5)) as items:
        shielded = tasks.CancelScope(shield=True)
        with shielded, pytest.raises(tasks.TaskCancelled):
            next(items)


@in_task
def test_a_callback_of_an_awaited_coroutine_may_emit():
    async def download(on_chunk):
        for chunk in "abc":
            on_chunk(await asyncio.sleep(0, chunk))

    with tasks.produce(lambda emit: tasks.await_(download(emit))) as chunks:
        assert list(chunks) == ["a", "b", "c"]


def test_it_takes_item_and_reply_as_pull_does():
    def push(emit):
        replies.extend([emit(step=1), yield_({"step": 2}), yield_from([{"step": 3}])])

    replies = []
    with produce(push, item=dict, reply=True) as items:
        assert [item["step"] for item in items] == [1, 2, 3]
    assert replies == [True, True, None]
    with pytest.raises(TypeError, match="item must be"):
        produce(push, item=1)


def test_the_producer_may_delegate_to_any_iterator():
    def push(emit):
        yield_from([1, 2])
        yield_(yield_from(Generator(lambda: yield_(3) or 4)))

    with produce(push, reply=True) as items:
        assert list(items) == [1, 2, 3, 4]


@in_task
def test_an_emit_that_the_producer_timed_out_is_no_loss():
    def push(emit):
        with tasks.move_on_after(1):
            emit("stale")
        emit("fresh")

    with produce(push) as items:
        sleep(2)
        assert list(items) == ["fresh"]


@in_task
def test_one_whose_cancellation_came_from_outside_and_was_swallowed_is():
    def push(emit):
        tasks.current_task().cancel()
        with suppress(tasks.Cancelled):
            emit("lost")

    with produce(push) as items, pytest.raises(tasks.TaskCancelled, match="cut off"):
        list(items)


def test_the_refusal_of_another_thread_names_remedies_that_work():
    def push(emit):
        with pytest.raises(CoroutineError, match="from_thread"):
            tasks.to_thread(emit, "refused")
        tasks.to_thread(tasks.from_thread, emit, "through the task")

    with produce(push) as items:
        assert items_before(CoroutineError, "from_thread", items) == ["through the task"]


@in_task
@pytest.mark.parametrize("current", [tasks.current_task, asyncio.current_task])
def test_a_producer_that_alone_is_cancelled_gives_no_clean_end(current):
    def push(emit):
        emit(1)
        current().cancel()
        tasks.await_(asyncio.sleep(60))

    with produce(push) as items:
        assert items_before(tasks.TaskCancelled, "cut off", items) == [1]
    assert not tasks.current_task().cancelled


@in_task
def test_nor_does_one_that_ends_while_another_task_waits_in_its_emit():
    def helper(emit):
        waiting.set()
        with pytest.raises(tasks.ChannelClosed):
            emit("lost")

    def push(emit):
        nursery.start_soon(helper, emit)
        waiting.wait()
        ending.set()

    waiting, ending = tasks.Event(), tasks.Event()
    with tasks.nursery() as nursery, produce(push) as items:
        ending.wait()
        assert items_before(tasks.ChannelClosed, "another task waited", items) == []
