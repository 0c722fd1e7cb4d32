import math

import pytest

from stackful import CoroutineError, tasks
from stackful.tasks import Channel, ChannelClosed, WouldBlock, current_time, nursery, sleep
from tests.support import in_task, on_thread


@pytest.mark.parametrize(
    ("capacity", "times"), [(0, [1, 2, 3]), (2, [0, 0, 1]), (math.inf, [0] * 3)]
)
@in_task
def test_capacity_decides_when_a_send_finishes(capacity, times):
    channel = Channel(capacity)
    with nursery() as n:
        sender = n.start_soon(lambda: [channel.send(i) or current_time() for i in range(3)])
        assert [sleep(1) or channel.receive() for _ in range(3)] == [0, 1, 2]
    assert sender.result() == times


@in_task
def test_waiters_are_served_in_order():
    channel = Channel()
    with nursery() as n:
        receivers = [n.start_soon(channel.receive) for _ in range(3)]
        sleep(1)
        for i in range(3):
            channel.send_nowait(i)
        for i in range(3):
            n.start_soon(channel.send, i)
        sleep(1)
        assert [channel.receive_nowait() for _ in range(3)] == [0, 1, 2]
    assert [receiver.result() for receiver in receivers] == [0, 1, 2]


def test_the_nowait_calls_need_no_loop():
    channel = Channel(1)
    with pytest.raises(WouldBlock):
        channel.receive_nowait()
    channel.send_nowait(tasks.CLOSED)
    with pytest.raises(WouldBlock):
        channel.send_nowait(2)
    channel.close()
    assert channel.receive_nowait() is tasks.CLOSED
    with pytest.raises(ChannelClosed):
        channel.receive_nowait()


@in_task
def test_close_keeps_the_buffer_and_fails_every_sender():
    full, empty = Channel(1), Channel()
    full.send("kept")
    with tasks.supervisor() as s:
        waiting = [s.start_soon(full.send, "refused"), s.start_soon(empty.receive)]
        sleep(1)
        full.close(), empty.close(), full.close()
        waiting.append(s.start_soon(full.send, "late"))
        assert all(isinstance(task.exception(), ChannelClosed) for task in waiting)
    assert list(full) == ["kept"]


@in_task
def test_a_cancelled_operation_did_not_happen_and_a_finished_one_keeps_its_value():
    channel = Channel(1)
    with tasks.CancelScope() as scope:
        scope.cancel()
        channel.send("never")
    with nursery() as n:
        receiver = n.start_soon(channel.receive)
        sleep(1)
        channel.send("delivered")
        receiver.cancel()
    assert receiver.result() == "delivered"


@in_task
def test_an_operation_switches_only_after_a_budget():
    channel, log = Channel(math.inf), []
    with nursery() as n:
        n.start_soon(log.append, "other")
        sent = 0
        while not log:
            channel.send(sent := sent + 1)
    assert 10 < sent < 1000


@in_task
def test_another_thread_is_refused_and_nothing_is_lost():
    channel = Channel(2)
    channel.send("item")
    for misuse in (
        channel.receive_nowait,
        channel.close,
        lambda: channel.send_nowait(1),
        lambda: tasks.run(channel.receive),
        lambda: tasks.run(channel.receive_nowait),
        lambda: tasks.run(tasks.select, channel),
    ):
        with pytest.raises(CoroutineError, match=r"suspend\(\) or Scheduler.submit"):
            on_thread(misuse)
    assert channel.receive() == "item"


def test_a_channel_passes_to_another_loop_once_its_own_has_ended():
    channel = Channel(3)
    channel.send_nowait(0)
    on_thread(tasks.run, channel.send_nowait, 1)
    assert [channel.receive_nowait(), tasks.run(channel.receive)] == [0, 1]


@pytest.mark.parametrize(("capacity", "kind"), [(-1, ValueError), (1.5, TypeError)])
def test_a_bad_capacity_is_refused(capacity, kind):
    with pytest.raises(kind, match="capacity"):
        Channel(capacity)


@in_task
def test_a_with_block_closes_it_however_it_ends_and_keeps_what_was_sent():
    with pytest.raises(KeyError), Channel(2) as channel:
        channel.send("sent")
        raise KeyError
    assert list(channel) == ["sent"]
