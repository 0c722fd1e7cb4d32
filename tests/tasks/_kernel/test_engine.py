"""A task that a socket wakes gets its turn directly, unless someone is watching the turns."""

import asyncio
import socket

from stackful import debug, net, tasks


def exchange(after_each):
    """Pass a byte to and fro between two tasks, and return what they see after each read."""

    def side(sock):
        for _ in range(100):
            sock.send(b"x")
            sock.recv(1)
            seen.append(after_each())

    seen = []
    one, other = (net.Socket(fileno=end.detach()) for end in socket.socketpair())
    with one, other:
        tasks.gather(lambda: side(one), lambda: side(other))
    return seen


def test_asyncio_sees_the_task_even_if_the_first_await_comes_in_such_a_turn():
    def whoami():
        reads.append(None)
        if len(reads) == 100:
            tasks.await_(asyncio.sleep(0))
        return asyncio.current_task()

    reads = []
    seen = tasks.run(exchange, whoami)
    assert (None in seen[100:], len({*seen} - {None})) == (False, 2)


def test_a_listener_hears_of_each_such_turn():
    events = []
    with debug.listen(lambda event, task: events.append((event, task))):
        seen = tasks.run(exchange, lambda: (events[-1], tasks.current_task()))
    assert all(event in ("start", "resume") and task is me for (event, task), me in seen)
    assert [event for event, _ in events].count("resume") > 50
