import contextlib
import itertools
import math
import random

import pytest

from stackful import tasks
from stackful.tasks import CLOSED, Channel, ChannelClosed, current_time, nursery, select, sleep
from stackful.testing import VirtualClock
from tests.support import after_sleep, in_task


def holding(*items):
    channel = Channel(math.inf)
    for item in items:
        channel.send_nowait(item)
    return channel


@in_task
def test_the_first_ready_source_wins_and_only_its_operation_happens():
    empty, first, second = holding(), holding(1), holding(2)
    assert select(empty, first, second.sending(3), second) == (first, 1)
    second.close()
    assert [select(second), select(empty, second)] == [(second, 2), (second, CLOSED)]
    assert repr(CLOSED) == "CLOSED"


@in_task
def test_shuffle_gives_each_ready_source_a_chance():
    a, b = holding(*range(200)), holding(*range(200))
    assert {select(a, b, shuffle=True)[0] for _ in range(200)} == {a, b}


@in_task
def test_each_kind_of_source_wakes_it_with_its_value():
    inbox, outbox, event, timer = Channel(), Channel(), tasks.Event(), tasks.after(5)
    sending = outbox.sending("out")
    with nursery() as n:
        n.start_soon(lambda: (sleep(1), inbox.send("in"), sleep(1), outbox.receive(), sleep(1)))
        n.start_soon(lambda: (sleep(3), event.set(), sleep(3), inbox.close()))
        task = n.start_soon(after_sleep, 4, "ignored")
        sources = [inbox, sending, event, task, timer]
        assert select(*sources) == (inbox, "in")
        for source, value in [(sending, None), (event, None), (task, None), (timer, 5)]:
            assert select(*sources) == (source, value)
            sources.remove(source)
        assert (select(inbox, inbox, timer), current_time()) == ((inbox, CLOSED), 6)
        assert (select(event), select(task)) == ((event, None), (task, None))


@in_task
def test_a_time_out_gives_none_and_withdraws_the_send():
    channel = Channel()
    assert select(channel, channel.sending(1), timeout=2) == (None, None)
    assert (select(channel, timeout=0), select(timeout=1)) == ((None, None), (None, None))
    assert current_time() == 3


@in_task
def test_misuse_does_nothing():
    channel = holding(1)
    with pytest.raises(TypeError, match="cannot wait for <Lock"):
        tasks.select(tasks.Lock())
    with pytest.raises(TypeError, match="cannot wait for 42"):
        select(channel, 42)
    with pytest.raises(ValueError, match="time-out"):
        select(channel, timeout=math.nan)
    channel.close()
    with pytest.raises(ChannelClosed):
        select(channel.sending(2))
    assert list(channel) == [1]


def race_everything(rng):
    channels = [Channel(rng.choice([0, 0, 1, 3])) for _ in range(3)]
    lock, permits, serial = tasks.Lock(), tasks.Semaphore(2), itertools.count()
    sent, received, holders = [], [], {lock: 0, permits: 0}

    def operate():
        a, b, item = rng.choice(channels), rng.choice(channels), next(serial)
        match rng.choice(["send", "receive", "select", "hold"] * 20 + ["close"]):
            case "send":
                a.send(item)
                sent.append(item)
            case "receive":
                received.append(a.receive())
            case "select":
                timeout = rng.choice([None, 0, 1])
                source, value = select(a, b.sending(item), timeout=timeout)
                if source is a:
                    received.extend([value] * (value is not CLOSED))
                elif source is not None:
                    sent.append(item)
            case "hold":
                with (held := rng.choice([lock, permits])):
                    holders[held] += 1
                    assert holders[lock] <= 1 and holders[permits] <= 2
                    try:
                        sleep(rng.randint(0, 2))
                    finally:
                        holders[held] -= 1
            case "close":
                a.close()

    def worker():
        for _ in range(25):
            # Whole seconds, so that time-outs tie with the operations that they race.
            with contextlib.suppress(ChannelClosed), tasks.move_on_after(rng.randint(0, 3)):
                operate()

    with nursery() as n:
        workers = [n.start_soon(worker) for _ in range(8)]
        for victim in workers[:2]:
            sleep(rng.randint(0, 9))
            victim.cancel()
    for channel in channels:
        channel.close()
        received.extend(channel)
    assert (sorted(received), lock.locked(), permits.value) == (sorted(sent), False, 2)
    return len(sent)


def test_no_item_or_lock_is_lost_or_duplicated():
    counts = [
        tasks.run(race_everything, random.Random(s), clock=VirtualClock()) for s in range(200)
    ]
    assert sum(counts) > 2000
