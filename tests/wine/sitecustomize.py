"""Mend a fault of Wine's in each process of the tests. `conftest.py` puts this on their path.

Wine 8 calls a socket full until another thread's `send` on it has returned, though that thread's
byte may have been read long before. asyncio takes a full socket to mean that its loop is about to
wake, so the loop sleeps through a `call_soon_threadsafe`. Plain asyncio meets that too.
"""

import socket
import sys
import time
from contextlib import suppress

standard_pair = socket.socketpair


class PatientSocket(socket.socket):
    __slots__ = ()

    def send(self, data):
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                return super().send(data)
            time.sleep(0.001)
        return super().send(data)


def socketpair(*args, **kwargs):
    """Change only the pairs that wake asyncio's loops. Not by importing it, as tests check that."""
    receiver, sender = standard_pair(*args, **kwargs)
    if sys._getframe(1).f_code.co_name == "_make_self_pipe":
        sender.__class__ = PatientSocket
    return receiver, sender


socket.socketpair = socketpair
