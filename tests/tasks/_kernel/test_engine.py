"""A task that a socket wakes gets its turn directly, and is seen like any other."""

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


def test_asyncio_sees_the_task_in_each_such_turn():
    seen = tasks.run(exchange, lambda: (asyncio.current_task(), tasks.current_task()))
    assert (len(set(seen)), len({theirs for theirs, _ in seen} - {None})) == (2, 2)


def test_a_listener_hears_of_each_such_turn():
    events = []
    with debug.listen(lambda event, task: events.append((event, task))):
        seen = tasks.run(exchange, lambda: (events[-1], tasks.current_task()))
    assert all(event in ("start", "resume") and task is me for (event, task), me in seen)
    assert [event for event, _ in events].count("resume") > 50
