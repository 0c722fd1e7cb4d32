"""Looking up host names without holding up the other tasks."""

import socket
from collections.abc import Callable
from functools import partial
from typing import Any

from .._base import T
from ..tasks import Semaphore, to_thread
from ..tasks._kernel import may_suspend, require_runner

_make_limit = partial(Semaphore, 40)  # each engine has one, for the threads of `on_extra_thread`


def on_extra_thread(fn: Callable[[], T]) -> T:
    """Call `fn` on a thread that does not count against `to_thread`'s limit, if a task may wait."""
    if not may_suspend():
        return fn()
    # Not on asyncio's threads: the loop's end waits for those, whatever the time-out.
    limit = require_runner().engine.shared(_make_limit)
    return to_thread(fn, abandon_on_cancel=True, limiter=limit)


def look_up(host: Any, port: Any, family: int = 0, flags: int = 0) -> list[Any]:
    """Return what `getaddrinfo` finds. The `flags` apply if no name has to be looked up."""
    find = partial(socket.getaddrinfo, host, port, family, socket.SOCK_STREAM)
    try:
        return find(flags=flags | socket.AI_NUMERICHOST)
    except socket.gaierror:
        pass
    return on_extra_thread(find)


def resolve(host: str, port: int) -> list[Any]:
    """Look up the arguments of `connect` or `listen`, where "" means every interface."""
    if not 0 <= port <= 65535:
        raise ValueError(f"port must be from 0 to 65535, not {port}")
    return look_up(host or None, port, flags=socket.AI_PASSIVE)


def numeric(family: int, address: Any) -> Any:
    """Replace the name in a socket's address, which the standard class would block to look up."""
    if family in (socket.AF_INET, socket.AF_INET6) and isinstance(address, tuple) and address:
        host = address[0]
        if isinstance(host, (str, bytes)) and host not in ("", b"", "<broadcast>", b"<broadcast>"):
            try:
                socket.inet_pton(family, host if isinstance(host, str) else "")
            except OSError:
                return look_up(host, None, family)[0][4][0], *address[1:]
    return address
