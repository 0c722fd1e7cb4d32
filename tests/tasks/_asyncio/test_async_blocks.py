import asyncio
import contextlib
import contextvars
import math
import signal
import time

import anyio
import pytest

from stackful import CoroutineError, Generator, aio, pull, tasks, yield_
from stackful.tasks import async_for, async_with, await_, move_on_after
from tests.support import in_task, kinds, other_loop


def in_plain_code(fn):
    with tasks.CancelScope():
        return fn()


@pytest.fixture(
    params=[
        tasks.run,
        lambda fn: tasks.run(fn, loop_factory=other_loop),
        lambda fn: asyncio.run(aio.call(fn)),
        in_plain_code,
    ],
    ids=["run", "other loop", "aio.call", "plain code"],
)
def run(request):
    return request.param


@contextlib.asynccontextmanager
async def resource(log, name="closed"):
    try:
        yield name
    except BaseException as error:
        log.append(type(error))
        raise
    finally:
        await asyncio.sleep(0.001)
        log.append(name)


async def numbers(log, count=math.inf):
    try:
        n = 0
        while n < count:
            await asyncio.sleep(0)
            yield n
            n += 1
    finally:
        await asyncio.sleep(0.001)
        log.append("aclosed")


def test_the_manager_gives_its_value_and_may_swallow_an_error(run):
    @contextlib.asynccontextmanager
    async def forgiving():
        with contextlib.suppress(KeyError):
            yield

    def main():
        with async_with(resource(log)) as value, async_with(forgiving()):
            raise KeyError
        with pytest.raises(ValueError), async_with(resource(log)):
            raise ValueError
        return value

    log = []
    assert (run(main), log) == ("closed", ["closed", ValueError, "closed"])


def test_the_exit_runs_whole_in_a_cancelled_task_and_sees_asyncios_error(run):
    def main():
        with tasks.CancelScope() as scope, async_with(resource(log)):
            scope.deadline = tasks.current_time() + 0.01
            tasks.sleep(60)
        with tasks.CancelScope() as late, async_with(resource(log)):
            late.cancel()
        return scope.cancelled_caught, late.cancelled_caught

    log = []
    assert (run(main), log) == ((True, False), [asyncio.CancelledError, "closed", "closed"])


@pytest.mark.parametrize("group", [asyncio.TaskGroup, anyio.create_task_group])
@pytest.mark.parametrize("when", ["in the block", "in the exit", "between"])
def test_a_time_out_stops_a_task_group(group, when, monkeypatch):
    monkeypatch.setattr("stackful.tasks._asyncio.async_blocks._GRACE", 0.01)

    def main():
        await_(asyncio.sleep(0))  # anyio looks for a current task as it makes a group
        with move_on_after(0.02) as scope, async_with(group()) as tg:
            if group is asyncio.TaskGroup:
                tg.create_task(asyncio.sleep(3600))
            else:
                tg.start_soon(asyncio.sleep, 3600)
            if when == "in the block":
                tasks.sleep(3600)
            elif when == "between":
                scope.cancel()
        return scope.cancelled_caught, asyncio.current_task().cancelling()

    assert tasks.run(main) == (True, 0)


@pytest.mark.parametrize(
    "wait",
    [
        lambda: tasks.sleep(3600),
        lambda: tasks.gather(tasks.Event().wait),
        lambda: tasks.to_thread(time.sleep, 0.03),
    ],
    ids=["sleep", "nursery", "thread"],
)
def test_a_failing_child_of_anyios_task_group_is_raised_at_our_wait(run, wait):
    async def child():
        await anyio.sleep(0.005)
        raise KeyError

    @contextlib.asynccontextmanager
    async def group():
        async with anyio.create_task_group() as tg:
            tg.start_soon(child)
            yield

    def main():
        with pytest.raises(ExceptionGroup) as caught, async_with(group()):
            wait()
        tasks.sleep(0.001)
        return kinds(caught.value)

    assert run(main) == [KeyError]


WAITS = {
    "sleep": lambda: tasks.sleep(3600),
    "channel": lambda: tasks.Channel().receive(),
    "select": lambda: tasks.select(tasks.Event(), tasks.after(3600)),
    "suspend": lambda: tasks.suspend(id),
    "checkpoints": lambda: [tasks.checkpoint() for _ in iter(int, 1)],
    "nursery": lambda: tasks.gather(lambda: tasks.gather(tasks.Event().wait)),
    "generator": lambda: next(Generator(tasks.sleep, 3600)),
    "await_": lambda: await_(asyncio.sleep(3600)),
}


@pytest.mark.parametrize("wait", WAITS)
def test_asyncios_time_out_ends_a_wait_of_any_kind(run, wait):
    @contextlib.asynccontextmanager
    async def timeout():
        async with asyncio.timeout(0.005):
            yield

    def main():
        with pytest.raises(TimeoutError), tasks.CancelScope() as ours, async_with(timeout()):
            WAITS[wait]()
        tasks.sleep(0.001)
        return ours.cancelled_caught

    assert run(main) is False


@in_task
def test_a_time_out_that_came_too_late_to_be_raised_is_forgotten():
    with async_with(asyncio.timeout(0.001)):
        assert tasks.to_thread(asyncio.run, asyncio.sleep(0.03, "value")) == "value"
    tasks.checkpoint()


@in_task
def test_a_real_error_outranks_asyncios_cancellation_in_a_nursery():
    def fail_late():
        try:
            tasks.Event().wait()
        finally:
            raise KeyError

    with async_with(asyncio.timeout(0.005)) as timeout:
        with pytest.raises(ExceptionGroup) as caught:
            tasks.gather(fail_late)
        with pytest.raises(asyncio.CancelledError):
            tasks.checkpoint()
    assert (kinds(caught.value), timeout.expired()) == ([KeyError], True)


def test_tokens_and_locks_belong_to_the_task(run):
    var = contextvars.ContextVar("var", default="unset")

    @contextlib.asynccontextmanager
    async def setting():
        token = var.set("set")
        yield
        var.reset(token)

    def worker(lock, name):
        with async_with(lock), async_with(setting()):
            log.append((name, var.get()))
            tasks.sleep(0.002)
        log.append((name, var.get()))

    async def make_lock():
        return anyio.Lock()

    def main():
        lock = await_(make_lock())
        tasks.gather(lambda: worker(lock, 1), lambda: worker(lock, 2))

    log = []
    run(main)
    assert log == [(1, "set"), (1, "unset"), (2, "set"), (2, "unset")]


def test_control_c_that_is_put_off_does_not_cut_the_exit_short():
    def main():
        with async_with(resource(log)):
            tasks.to_thread(signal.raise_signal, signal.SIGINT)

    log = []
    with pytest.raises(KeyboardInterrupt):
        tasks.run(main)
    assert log[-1] == "closed"


@pytest.mark.parametrize("end", ["exhausted", "break", "error", "cancel"])
def test_async_for_awaits_aclose_however_it_ends(run, end):
    def main():
        with contextlib.suppress(KeyError), tasks.CancelScope() as scope:
            for n in async_for(numbers(log, 3)):
                log.append(n)
                if n == 1 and end == "break":
                    break
                if n == 1 and end == "error":
                    raise KeyError
                if n == 1 and end == "cancel":
                    scope.cancel()
        return log[:]

    log = []
    assert run(main) == [0, 1, *[2] * (end == "exhausted"), "aclosed"]


@in_task
def test_an_iterator_needs_no_aclose():
    class Once:
        def __aiter__(self):
            return self

        async def __anext__(self):
            if vars(self):
                raise StopAsyncIteration
            self.given = True
            return "item"

    assert list(async_for(Once())) == ["item"]


@pytest.mark.parametrize("end", ["close", "drop"])
def test_an_abandoned_generator_gets_its_asynchronous_clean_ups_in_order(run, end):
    def body():
        with async_with(resource(log)):
            for n in async_for(numbers(log)):
                yield_(n)

    def main():
        g = Generator(body)
        assert (next(g), next(g)) == (0, 1)
        if end == "close":
            g.close()
            assert log
        del g
        while "closed" not in log and run is not tasks.run:  # its own end waits for them
            tasks.sleep(0.001)

    log = []
    run(main)
    assert log == ["aclosed", GeneratorExit, "closed"]


def test_a_clean_up_that_has_outlived_its_loop_is_reported(unraisable):
    class Slow:
        async def __aenter__(self):
            pass

        async def __aexit__(self, *details):
            await asyncio.sleep(0)

    def body():
        with async_with(Slow()):
            yield_()

    g = Generator(body)
    tasks.run(next, g)
    del g
    assert "its loop has closed" in str(unraisable.pop().exc_value)


def test_misuse_names_the_right_helper():
    lock, stream = asyncio.Lock(), numbers([])
    for misuse, x, advice in [
        (await_, lock, r"with tasks\.async_with"),
        (await_, stream, r"tasks\.async_for"),
        (async_with, contextlib.nullcontext, "await_"),
        (async_for, [], "plain one"),
    ]:
        with pytest.raises(TypeError, match=advice):
            misuse(x)


async def download(on_chunk, log):
    async with resource(log):
        for n in range(3):
            await asyncio.sleep(0.001)
            log.append(f"got {n}")
            on_chunk(n)


def test_a_callback_of_an_awaited_coroutine_becomes_an_iterator_with_back_pressure(run):
    def main():
        for n in pull(lambda emit: await_(download(emit, log))):
            await_(asyncio.sleep(0.003))
            tasks.checkpoint()
            log.append(f"used {n}")

    log = []
    run(main)
    assert log == ["got 0", "used 0", "got 1", "used 1", "got 2", "used 2", "closed"]


@pytest.mark.parametrize("end", ["close", "drop"])
def test_leaving_such_an_iterator_early_unwinds_the_coroutine(end):
    def push(emit):
        with tasks.fail_after(30):
            await_(download(emit, log))

    log = []
    items = pull(push)
    assert next(items) == 0
    if end == "close":
        items.close()
    del items
    assert (log[0], issubclass(log[1], GeneratorExit), log[2:]) == ("got 0", True, ["closed"])
    assert asyncio.run(asyncio.sleep(0, "no loop is left running"))


@in_task
def test_a_callback_on_another_asyncio_task_is_refused_with_a_remedy_that_works():
    async def elsewhere(emit):
        await asyncio.create_task(download(emit, []))

    with pytest.raises(CoroutineError, match="thread=True"):
        list(pull(lambda emit: await_(elsewhere(emit))))
    items = pull(lambda emit: asyncio.run(elsewhere(emit)), thread=True)
    assert list(items) == [0, 1, 2]


@pytest.mark.parametrize("wait", WAITS)
def test_anyios_scope_ends_a_wait_of_any_kind_and_leaves_nothing_behind(wait):
    def main():
        await_(asyncio.sleep(0))
        with anyio.move_on_after(0.005) as scope:
            WAITS[wait]()
        tasks.sleep(0.001)
        return scope.cancelled_caught, asyncio.current_task().cancelling()

    assert tasks.run(main) == (True, 0)


def test_a_manager_that_swallows_the_cancellation_does_not_end_it():
    @contextlib.asynccontextmanager
    async def swallows():
        with contextlib.suppress(asyncio.CancelledError):
            yield

    log = []
    with tasks.move_on_after(60) as scope:
        with tasks.async_with(swallows()):
            scope.cancel()
            tasks.checkpoint()
        log.append("went on")
        tasks.sleep(60)
    assert (log, scope.cancelled_caught) == (["went on"], True)


def test_a_cancellation_by_asyncio_that_is_pending_at_the_exit_is_raised_after_it():
    def main():
        lock = asyncio.Lock()
        with tasks.async_with(lock):
            asyncio.current_task().cancel()
        with pytest.raises(asyncio.CancelledError):
            tasks.sleep(60)
        return lock.locked()

    assert tasks.run(main) is False
