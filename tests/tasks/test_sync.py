import pytest

from stackful import CoroutineError, Generator, tasks, yield_
from stackful.tasks import Event, Lock, Semaphore, WouldBlock, current_time, nursery, sleep
from tests.support import in_task, started


@in_task
def test_an_event_wakes_all_in_order_and_stays_set():
    event, log = Event(), []
    with nursery() as n:
        for i in range(3):
            n.start_soon(lambda i=i: log.append(event.wait() or i))
        sleep(1)
        assert not event.is_set()
        event.set()
    assert (log, event.wait(), event.is_set()) == ([0, 1, 2], None, True)


@pytest.mark.parametrize(
    ("make", "times"), [(Lock, [0, 1, 2, 3]), (lambda: Semaphore(2), [0, 0, 1, 1])]
)
@in_task
def test_first_come_first_served(make, times):
    def hold():
        with permit:
            began = current_time()
            sleep(1)
        return began

    permit = make()
    assert tasks.gather(*[hold] * 4) == times


@in_task
def test_a_release_goes_to_the_waiter_and_not_back_to_the_releaser():
    lock = Lock()
    with nursery() as n:
        lock.acquire_nowait()
        n.start_soon(lambda: lock.acquire() or lock.release(), name="heir")
        sleep(1)
        lock.release()
        with pytest.raises(WouldBlock, match="held by heir"):
            lock.acquire_nowait()
    assert not lock.locked()


@in_task
def test_a_lock_knows_its_owner():
    def thief():
        with pytest.raises(CoroutineError, match="only the task that acquired"):
            lock.release()

    lock = Lock()
    thief()
    with lock:
        tasks.gather(thief)
        with pytest.raises(CoroutineError, match="already holds"):
            lock.acquire()
        assert lock.locked()


@in_task
def test_a_lock_held_by_a_dropped_generator_is_not_lost():
    def body():
        with lock:
            yield_()

    lock = Lock()
    box = [started(Generator(body))]
    tasks.gather(box.clear)
    assert not lock.locked()


def test_a_semaphore_counts_with_no_loop():
    semaphore = Semaphore(0)
    semaphore.release()
    semaphore.acquire_nowait()
    with pytest.raises(WouldBlock, match="0 free"):
        semaphore.acquire_nowait()
    with pytest.raises(ValueError, match="0 or more"):
        Semaphore(-1)
