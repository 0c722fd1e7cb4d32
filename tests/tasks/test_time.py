import math
import time

import pytest

from stackful import Generator, tasks, yield_
from stackful.tasks import after, checkpoint, current_time, select, sleep, tick
from tests.support import after_sleep, in_task


def test_sleep_takes_real_time():
    began = current_time()
    tasks.run(sleep, 0.02)
    assert began + 0.02 <= time.monotonic() + 1e-6


@in_task
def test_checkpoints_take_turns_first_in_first_out():
    log = []
    tasks.gather(*(lambda n=n: [log.append(n) or checkpoint() for _ in range(3)] for n in "ab"))
    assert "".join(log) == "ababab"


def test_a_busy_task_starves_neither_timers_nor_threads():
    def spin():
        while True:
            checkpoint()

    assert tasks.race(spin, lambda: after_sleep(0.01) or tasks.to_thread(str, 1)) == "1"


@in_task
def test_a_generator_may_sleep_while_others_run():
    def slow(name):
        for _ in range(2):
            sleep(1)
            yield_((name, current_time()))

    assert tasks.gather(*(lambda n=n: list(Generator(slow, n)) for n in "ab")) == [
        [("a", 1), ("a", 2)],
        [("b", 1), ("b", 2)],
    ]


@in_task
def test_after_counts_from_its_making_and_fires_once():
    timer = after(3)
    sleep(5)
    assert (timer.receive(), select(timer, after(math.inf), timeout=9)) == (3, (None, None))


@in_task
def test_tick_keeps_its_beat_and_drops_what_a_slow_receiver_misses():
    ticker = tick(2)
    assert [ticker.receive(), sleep(7) or ticker.receive(), ticker.receive()] == [2, 4, 10]
    assert tasks.gather(ticker.receive, ticker.receive) == [12, 14]
    with pytest.raises(ValueError, match="more than 0"):
        tick(0)


def test_a_source_made_before_its_loop_uses_that_loops_clock(virtual_clock):
    assert tasks.run(after(60).receive, clock=virtual_clock) == 60
