"""A forked child runs none of its parent's tasks, disturbs none, and can have its own."""

import textwrap

import pytest

from tests.support import run_script, unix_only

pytestmark = unix_only("fork")

PRELUDE = """
import asyncio, logging, multiprocessing, os, signal, socket, sys, threading, warnings
import uvloop
from stackful import CoroutineError, aio, tasks
warnings.filterwarnings("ignore", "This process .* is multi-threaded")
logging.disable(logging.WARNING)  # asyncio speaks of slow callbacks in development mode
parent = os.getpid()

def say(*words):
    # In one write, so that the words of parent and child do not mix.
    print(end=" ".join(map(str, words)) + os.linesep, flush=True)

def afresh():
    found = tasks.run(tasks.gather, lambda: tasks.await_(asyncio.sleep(0.03, "awaited")))
    with tasks.fail_after(30):
        return [*found, tasks.to_thread(str, "threaded"), asyncio.run(aio.call(str, "called"))]

def status(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""
AFRESH = "['awaited', 'threaded', 'called']"


def run(source):
    return run_script(PRELUDE + textwrap.dedent(source))


@pytest.mark.parametrize(
    "start",
    [
        "tasks.run(main)",
        pytest.param("main()", marks=pytest.mark.stress),
        pytest.param(
            "tasks.run(main, loop_factory=uvloop.new_event_loop)", marks=pytest.mark.stress
        ),
        "asyncio.run(aio.call(main))",
        pytest.param(
            "tasks.Scheduler(tasks.ThreadHost()).submit(main).result()", marks=pytest.mark.stress
        ),
    ],
)
def test_a_worker_uses_tasks_afresh_and_leaves_its_parents_alone(start):
    assert run(f"""
        def ticker():
            while True:
                tasks.sleep(0.002)
                assert os.getpid() == parent or os._exit(9)

        async def fork():
            worker = multiprocessing.get_context("fork").Process(target=lambda: say(afresh()))
            worker.start()
            return worker

        def main():
            near, far = socket.socketpair()
            with near, far, tasks.nursery() as n, tasks.fail_after(30):
                reader, writer = tasks.await_(asyncio.open_connection(sock=near))
                n.start_soon(ticker, daemon=True)
                line = n.start_soon(tasks.await_, reader.readline())
                tasks.checkpoint()
                far.send(b"the parent's")
                worker = tasks.await_(fork())
                worker.join()
                tasks.to_thread(far.send, b" line\\n")
                say(worker.exitcode, line.result())
                writer.close(), tasks.await_(writer.wait_closed())
        {start}
    """) == [AFRESH, '0 b"the parent\'s line\\n"']


@pytest.mark.parametrize(("end", "code"), [("return", 0), ("sys.exit(7)", 7), ("1 / 0", 1)])
def test_a_child_ends_with_the_task_that_forked(end, code):
    assert run(f"""
        def forks():
            with tasks.move_on_after(30), tasks.nursery() as n:
                n.start_soon(say, "sibling")
                if pid := os.fork():
                    return status(pid)
                sys.stderr = open(os.devnull, "w")
                print("child")
                {end}
        try:
            say(tasks.gather(forks))
        finally:
            say("the parent's clean-up")
    """) == ["child", "sibling", f"[{code}]", "the parent's clean-up"]


@pytest.mark.parametrize("loop", ["asyncio", pytest.param("uvloop", marks=pytest.mark.stress)])
def test_a_child_may_leave_its_parents_blocks_and_exit_in_the_usual_way(loop):
    lines = run(f"""
        asyncio.new_event_loop = {loop}.new_event_loop
        def sleeper():
            try: tasks.sleep(3600)
            finally: say("unwound in the", "parent" if os.getpid() == parent else "child")
        for inside in True, False:
            with tasks.nursery() as n:
                n.start_soon(sleeper, daemon=True)
                tasks.checkpoint()
                if inside and not (pid := os.fork()):
                    sys.exit(say(afresh()))
            if not inside and not (pid := os.fork()):
                sys.exit(say(afresh()))
            assert status(pid) == 0
            with tasks.fail_after(30):  # a thread can still wake the loop that is kept
                tasks.to_thread(threading.Event().wait, 0.01)
    """)
    assert sorted(lines) == sorted(["unwound in the parent", AFRESH] * 2)  # the two sides race


def test_what_is_the_parents_is_refused_and_its_deadlines_and_signals_do_not_apply():
    assert run("""
        unused = tasks.Scheduler()
        with tasks.Scheduler() as game, tasks.signals(signal.SIGTERM), tasks.nursery() as n:
            game.start_soon(say, "stepped")
            with tasks.move_on_after(0):
                if not (pid := os.fork()):
                    for misuse in lambda: n.start_soon(int), lambda: game.step(0):
                        try: misuse()
                        except CoroutineError as error: say("parent process" in str(error))
                    game.close(), n.cancel()
                    unused.start_soon(say, "unused"), unused.step(0)
                    say(afresh(), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
                    signal.raise_signal(signal.SIGTERM)
            say(status(pid) == -signal.SIGTERM)
    """) == ["True", "True", "unused", f"{AFRESH} True", "True", "stepped"]


def test_the_idle_loop_of_another_thread_survives_a_fork_and_exit():
    assert run("""
        def work():
            tasks.gather(int)
            used.set(), forked.wait()
            say(tasks.gather(lambda: tasks.to_thread(threading.Event().wait, 0.01)))
            done.set(), threading.Event().wait()
        used, forked, done = (threading.Event() for _ in range(3))
        threading.Thread(target=work, daemon=True).start()
        used.wait()
        say(status(os.fork() or sys.exit()))
        forked.set(), done.wait(30)
    """) == ["0", "[False]"]
