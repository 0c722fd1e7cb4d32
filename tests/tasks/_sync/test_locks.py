import pytest

from stackful import CoroutineError, Generator, tasks, yield_
from stackful.tasks import Event, Lock, RLock, Semaphore, WouldBlock, current_time, nursery, sleep
from tests.support import in_task, on_thread, started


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
    ("make", "times"),
    [(Lock, [0, 1, 2, 3]), (RLock, [0, 1, 2, 3]), (lambda: Semaphore(2), [0, 0, 1, 1])],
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


@in_task
def test_an_rlock_is_free_only_once_its_owner_has_released_it_as_often_as_it_took_it():
    def other():
        with pytest.raises(WouldBlock, match="RLock held by"):
            lock.acquire_nowait()
        with pytest.raises(CoroutineError, match="only the task that acquired"):
            lock.release()
        with lock, lock:
            return current_time()

    lock = RLock()
    with nursery() as n, lock:
        with lock:
            lock.acquire_nowait()
            heir = n.start_soon(other)
            sleep(1)
            lock.release()
        sleep(1)
    assert (heir.result(), lock.locked()) == (2, False)
    with pytest.raises(CoroutineError, match="RLock free"):
        lock.release()


@in_task
def test_an_rlock_that_is_taken_again_under_cancellation_keeps_its_count():
    lock = RLock()
    with lock, tasks.move_on_after(0) as scope:
        lock.acquire()
    assert (scope.cancelled_caught, lock.locked()) == (True, False)


@pytest.mark.parametrize("make", [Lock, RLock])
@in_task
def test_waiting_for_a_lock_whose_owner_has_ended_is_an_error_that_names_the_owner(make):
    def wait():
        with pytest.raises(CoroutineError, match=r"held by careless .*owner has ended"):
            lock.acquire()
        return current_time()

    lock = make()
    with nursery() as n:
        with lock:
            n.start_soon(lambda: (lock.acquire(), sleep(1)), name="careless")
            early = [n.start_soon(wait) for _ in "ab"]
            sleep(1)
        sleep(5)
    assert ([task.result() for task in early], wait()) == ([2, 2], 6)


@in_task
def test_the_end_of_an_earlier_owner_does_not_disturb_those_who_wait():
    def hold(seconds):
        with lock:
            sleep(seconds)
        return current_time()

    def give_up():
        with tasks.move_on_after(0.5):
            lock.acquire()

    lock = Lock()
    jobs = [lambda: hold(1), give_up, lambda: hold(2), lambda: hold(3)]
    assert tasks.gather(*jobs) == [1, None, 3, 6]


@in_task
def test_a_lock_left_in_a_generator_by_a_task_that_ended_is_free_once_that_is_dropped():
    def body():
        with lock:
            yield_()

    lock, box = Lock(), []
    tasks.gather(lambda: box.append(started(Generator(body))))
    with pytest.raises(CoroutineError, match="owner has ended"):
        lock.acquire()
    box.clear()
    with lock:
        assert lock.locked()


def test_plain_code_keeps_a_lock_between_blocks_until_its_thread_ends():
    lock = Lock()
    with nursery():
        lock.acquire()
    with nursery() as n:
        heir = n.start_soon(lambda: lock.acquire() or lock.release() or "had it")
        tasks.checkpoint()
        lock.release()
    assert heir.result() == "had it"
    orphan = on_thread(lambda: (new := Lock(), new.acquire_nowait())[0])
    with pytest.raises(CoroutineError, match=r"held by plain code .*owner has ended"):
        tasks.run(orphan.acquire)
