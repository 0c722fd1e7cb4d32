import asyncio
import signal
import time

import pytest

from stackful import Generator, tasks, yield_
from tests.signalling import send_soon, send_to_main
from tests.support import run_script, sleeper


def interrupt_soon(delay=0.03):
    send_soon(signal.SIGINT, delay)


def spin(fn=int):
    while True:
        fn()


async def async_spin():
    spin()


BUSY = {
    "idle": lambda: tasks.sleep(3600),
    "user code": spin,
    "a blocking call": lambda: tasks.gather(lambda: (interrupt_soon(), time.sleep(3600))),
    "library calls that never wait": lambda: spin(tasks.Event().set),
    "a generator": lambda: sum(Generator(spin, lambda: yield_(0))),
    "checkpoints": lambda: spin(tasks.checkpoint),
    "an async def": lambda: tasks.await_(async_spin()),
    "a thread": lambda: spin(lambda: tasks.to_thread(time.sleep, 0.06)),
}
WAITING = {"idle", "a blocking call", "a thread"}


@pytest.mark.parametrize(
    "busy",
    [pytest.param(b, marks=[] if b in WAITING else pytest.mark.untraced) for b in BUSY],
)
@pytest.mark.parametrize("where", ["run", "plain code", "child"])
def test_control_c_stops_it_and_every_finally_runs(busy, where):
    log = []

    def work():
        if busy != "a blocking call":  # which is in a child of its own
            interrupt_soon()  # only now: one that came before a child began could not stop it
        BUSY[busy]()

    def main():
        with tasks.nursery() as n:
            n.start_soon(sleeper, log)
            tasks.checkpoint()
            n.start_soon(work) if where == "child" else work()

    with pytest.raises(KeyboardInterrupt):
        tasks.run(main) if where == "run" else main()
    assert (log, signal.getsignal(signal.SIGINT)) == (["unwound"], signal.default_int_handler)


def test_it_ignores_the_main_tasks_shield_and_a_second_one_reaches_shielded_children():
    def shielded():
        with tasks.CancelScope(shield=True):
            interrupt_soon()
            tasks.sleep(3600)

    def insists():
        try:
            interrupt_soon()
            tasks.sleep(3600)
        finally:  # the first has been heard
            shielded()

    with pytest.raises(KeyboardInterrupt):
        tasks.run(shielded)
    with pytest.raises(KeyboardInterrupt):
        tasks.gather(insists)


def test_one_that_no_wait_could_take_is_raised_at_the_end():
    def work():
        time.sleep(0.03)
        send_to_main(signal.SIGINT)
        time.sleep(0.17)

    with pytest.raises(KeyboardInterrupt):
        tasks.run(tasks.to_thread, work)


@pytest.mark.parametrize("meanwhile", ["nothing", "run", "a ThreadHost"])
@pytest.mark.parametrize("sleeping", ["asyncio", "ours"])
def test_it_wakes_a_sleeping_loop_though_another_has_come_and_gone(sleeping, meanwhile):
    """On Windows each new loop takes the descriptor by which a signal wakes one."""
    other = {
        "nothing": "pass",
        "run": "tasks.run(int)",
        "a ThreadHost": "with tasks.ThreadHost(): pass",
    }[meanwhile]
    assert run_script(
        f"""
        import asyncio, signal
        from stackful import tasks
        from tests.signalling import send_soon
        def prepare():
            {other}
            send_soon(signal.SIGINT, 0.1)
        async def theirs():
            prepare()
            await asyncio.sleep(3600)
        def ours():
            asyncio.get_running_loop().call_soon(prepare)
            tasks.sleep(3600)
        try:
            tasks.run(ours) if {sleeping == "ours"} else asyncio.run(theirs())
        except KeyboardInterrupt:
            print("heard")
    """,
        timeout=30,
    ) == ["heard"]


def test_it_wakes_our_loop_while_a_thread_host_is_open():
    def main():
        with tasks.ThreadHost():
            interrupt_soon()
            tasks.sleep(3600)

    with pytest.raises(KeyboardInterrupt):
        tasks.run(main)


def test_a_users_own_handler_is_left_alone():
    seen = []
    previous = signal.signal(signal.SIGINT, lambda *_: seen.append("mine"))
    try:
        tasks.run(signal.raise_signal, signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert seen == ["mine"]


def run_tracked(source):
    """Run a script that has `tracked`, which counts the calls that have begun and ended."""
    return run_script(
        """
        def tracked(fn, *args):
            # No call lies between a count and its try, so the counts themselves are exact.
            global begun, ended
            begun += 1
            try:
                fn(*args)
            finally:
                ended += 1
        """
        + source
    )


@pytest.mark.untraced
@pytest.mark.parametrize("count", [10, pytest.param(100, marks=pytest.mark.stress)])
def test_sigint_at_random_moments_of_a_busy_program(count):
    assert run_tracked(f"""
        import random, signal, sys, threading
        from stackful import Generator, tasks, yield_
        from tests.signalling import send
        sys.setswitchinterval(0.0002)  # or a loop that polls every slice starves the shooter
        random.seed(0)

        def values(channel):
            for value in channel:
                yield_(value)

        def consume(channel, lock):
            with Generator(tracked, values, channel) as g:
                for _ in g:
                    with tasks.move_on_after(0.0001), lock:
                        tasks.checkpoint()

        def produce(channel):
            while True:
                tasks.select(channel.sending(sum(range(50))), timeout=0.0001)

        def churn():
            while True:
                tasks.race(lambda: tracked(tasks.sleep, 1), lambda: tracked(tasks.checkpoint))

        def main():
            channel, lock = tasks.Channel(1), tasks.Lock()
            with tasks.nursery() as n:
                for job in [(consume, channel, lock), (produce, channel), (churn,)] * 2:
                    n.start_soon(tracked, *job)
                armed.set()

        def shoot(delay):
            armed.wait()
            threading.Event().wait(delay)
            send(signal.SIGINT)

        from stackful import debug
        for i in range({count}):
            begun = ended = 0
            armed = threading.Event()
            shooter = threading.Thread(target=shoot, args=[random.uniform(0.001, 0.02)])
            shooter.start()
            try:
                tasks.run(main) if i % 2 else main()
            except KeyboardInterrupt as interrupt:
                assert interrupt.__cause__ is None, interrupt.__cause__.exceptions
            shooter.join()
            assert begun == ended, (begun, ended)
            assert not debug.live(), debug.dump()
        print("clean")
    """) == ["clean"]


@pytest.mark.untraced
def test_sigint_at_each_call_of_a_program_that_needs_new_stacks():
    assert run_tracked("""
        import itertools, signal, sys
        from stackful import Generator, debug, tasks, yield_
        from stackful._core.lifetime.pool import MAX_IDLE

        def generate():
            with Generator(tracked, yield_, 0) as g:
                list(g)

        def interrupt(frame, event, arg):
            global countdown
            if event == "call" and (countdown := countdown - 1) == 0:
                signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

        def main():
            sys.setprofile(interrupt)
            try:
                with tasks.nursery() as n:
                    n.start_soon(tracked, tasks.checkpoint)
                    n.start_soon(tracked, generate)
                    n.start_soon(tracked, tasks.checkpoint)
            finally:
                sys.setprofile(None)

        for moment in itertools.count(1):
            begun, ended, countdown = 0, 0, moment
            hoard = [Generator(yield_, 0) for _ in range(MAX_IDLE)]  # it takes every idle stack
            for g in hoard:
                next(g)
            try:
                tasks.run(main)
            except KeyboardInterrupt as error:
                assert error.__cause__ is None, (moment, error.__cause__)
            else:
                assert countdown > 0, f"the one at call {moment} was lost"
                break
            finally:
                for g in hoard:
                    g.close()
            assert begun == ended, (moment, begun, ended)
            assert not debug.live(), debug.dump()
        print(moment > 100)
    """) == ["True"]


class SturdyLoop(asyncio.SelectorEventLoop):
    """A loop that control-C may interrupt anywhere, unlike asyncio's own, even with no tasks.

    Windows' default one never closes if it lands in the poll. And on some CPythons the jump back
    in `run_forever` lies outside its `try`, so this does not go back that way.
    """

    def _run_once(self):
        super()._run_once()
        while not self._stopping:
            super()._run_once()


@pytest.mark.untraced
def test_under_a_host_it_leaves_the_scheduler_whole():
    def busy():
        time.sleep(1e-6)  # a loop that only polls can keep the GIL from the timer for a minute
        for _ in range(20):
            tasks.gather(tasks.checkpoint, int)

    for moment in range(30):
        loop, log = SturdyLoop(), []
        with tasks.Scheduler(loop) as scheduler:
            scheduler.start_soon(sleeper, log)
            scheduler.start_soon(spin, busy)
            scheduler.start_soon(interrupt_soon, 0.002 + moment * 0.0001)
            with pytest.raises(KeyboardInterrupt):
                loop.run_forever()
        loop.close()
        assert log == ["unwound"]
