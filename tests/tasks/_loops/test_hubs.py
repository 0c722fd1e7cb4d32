"""Greenlets of gevent and eventlet, as the requests of one worker, each with tasks of its own."""

from importlib.util import find_spec

import pytest

from tests.support import run_script

pytestmark = pytest.mark.neighbour

PATCH = {
    "gevent": "import gevent.monkey; gevent.monkey.patch_all(); spawn, join = gevent.spawn, 'get'",
    "eventlet": "import eventlet; eventlet.monkey_patch(); spawn, join = eventlet.spawn, 'wait'",
}
QUIETLY = "with warnings.catch_warnings(action='ignore'): "  # eventlet's own import warns
IMPORT = "from stackful import CoroutineError, net, pull, tasks"
PROGRAM = """
import asyncio, time

def slowly(n):
    time.sleep(0.01)
    return n

def gather(n):
    return tasks.gather(lambda: tasks.sleep(0.01), lambda: n)[1]

def awaits(n):
    async def work():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        slowly(await asyncio.sleep(0.01))
        return asyncio.get_running_loop() is loop and asyncio.current_task() is task and n
    return tasks.run(tasks.await_, work())

def threads(n):
    return tasks.run(tasks.to_thread, lambda: slowly(None) or tasks.from_thread(lambda: n))

def executor(n):
    return tasks.run(tasks.await_, asyncio.to_thread(slowly, n))

def thread_host(n):
    with tasks.ThreadHost() as host, tasks.Scheduler(host) as scheduler:
        return scheduler.submit(gather, n).result()

def threaded_body(n):
    return tasks.run(sum, pull(lambda emit: emit(slowly(n)), thread=True))

def sockets(n):
    def echo(stream):
        stream.send_all(stream.receive())
    try:
        listener = net.listen(0)
    except CoroutineError as error:
        return "refused" if LIBRARY in str(error) else error
    with listener, tasks.nursery() as nursery:
        nursery.start_soon(net.serve, listener, echo, daemon=True)
        with net.connect("127.0.0.1", listener.port) as stream:
            stream.send_all(bytes([n]))
            return stream.receive()[0]

def async_generator(n):
    async def numbers():
        try: yield n
        finally: await asyncio.sleep(0.02)
    for _ in range(3):
        stream = numbers()
        with tasks.CancelScope():
            found = tasks.await_(anext(stream))
            tasks.sleep(0.005 * n)
    return tasks.run(tasks.await_, stream.aclose()) or found

def kills(n):
    async def work():
        slowly(victim := spawn(time.sleep, 60))
        victim.kill()
        return await asyncio.sleep(0.01, n)
    return tasks.run(tasks.await_, work())

def bystander(n):
    return slowly(asyncio._get_running_loop()) or asyncio._get_running_loop() or n

for request in (
    gather, awaits, threads, executor, thread_host, threaded_body, async_generator, kills, sockets
):
    requests = [spawn(request, 1), spawn(request, 2), spawn(bystander, 3)]
    print(request(0), *[getattr(each, join)() for each in requests], asyncio._get_running_loop())
"""


@pytest.mark.parametrize("library", PATCH)
@pytest.mark.parametrize("patched_first", [True, False])
def test_two_requests_at_once_and_no_loop_in_sight_of_a_third(library, patched_first):
    if find_spec(library) is None:
        pytest.skip(f"needs {library}, from the neighbours extra")
    steps = [QUIETLY + PATCH[library], IMPORT][:: 1 if patched_first else -1]
    head = ["import warnings", f"LIBRARY = {library!r}"]
    lines = run_script("\n".join([*head, *steps, PROGRAM]))
    sockets = "refused refused refused 3 None" if patched_first else "0 1 2 3 None"
    assert lines == [*["0 1 2 3 None"] * 8, sockets]
