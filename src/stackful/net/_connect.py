"""`connect`, and finding a host's addresses."""

from __future__ import annotations

import socket
import ssl
from functools import partial
from typing import Any

from .._base import uninterruptible
from ..tasks import await_, to_thread
from ..tasks._kernel import begin_wait, can_wait
from ._connection import Connection
from ._stream import Stream


@uninterruptible
def resolve(host: str, port: int) -> list[Any]:
    """Return what `getaddrinfo` finds, without blocking the other tasks."""
    if not 0 <= port <= 65535:
        raise ValueError(f"port must be from 0 to 65535, not {port}")
    find = partial(socket.getaddrinfo, host or None, port, type=socket.SOCK_STREAM)
    try:
        return find(flags=socket.AI_PASSIVE | socket.AI_NUMERICHOST)
    except socket.gaierror:
        pass
    # Not on asyncio's threads: the loop's end waits for those, whatever the time-out.
    return to_thread(find, abandon_on_cancel=True) if can_wait() else find()


@uninterruptible
def connect(host: str, port: int, *, tls: bool | ssl.SSLContext | None = None) -> Stream:
    """Open a TCP connection, trying each of the host's addresses in turn.

    :param tls: True verifies the certificate and the host name against the system's
        authorities; or pass an `ssl.SSLContext`.
    """
    if not isinstance(tls, (bool, ssl.SSLContext)) and tls is not None:
        raise TypeError(f"tls must be True or an ssl.SSLContext, not {tls!r}")
    link = Connection(begin_wait().engine, bool(tls))
    if tls is True:
        tls = to_thread(ssl.create_default_context)  # it reads the authorities from disk
    options = {**link.tls_options(tls), "server_hostname": host} if tls else {}
    addresses = [found[4] for found in resolve(host, port)]
    try:
        while link.transport is None:
            ip, _, *rest = addresses.pop(0)
            ip += f"%{rest[1]}" if rest and rest[1] else ""  # an IPv6 scope
            try:
                await_(link.loop.create_connection(lambda: link, ip, port, **options))
            except OSError as error:
                if isinstance(error, ssl.SSLError) or not addresses:
                    raise
    except BaseException:
        link.abort()
        raise
    return Stream(link)
