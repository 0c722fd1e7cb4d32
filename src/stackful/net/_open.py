"""Opening a connection as a client, racing the host's addresses."""

import itertools
import socket
import ssl
from contextlib import ExitStack
from typing import Any, Final

from .._base import reraise, uninterruptible
from ..tasks import Event, nursery, select
from ..tasks._kernel import Engine, begin_wait, may_suspend
from ._connection import Connection
from ._names import look_up, on_extra_thread, resolve
from ._socket import Socket, begin
from ._stream import Stream
from ._tls_connection import TLSConnection

HEAD_START: Final = 0.25  # seconds that an address has to itself, as RFC 8305 advises
_DEFAULT: Final[Any] = getattr(socket, "_GLOBAL_DEFAULT_TIMEOUT", object())  # http.client passes it


@uninterruptible
def create_connection(
    address: tuple[str | None, int | str],
    timeout: float | None = _DEFAULT,
    source_address: Any = None,
    *,
    all_errors: bool = False,
) -> Socket:
    """Like `socket.create_connection`, but give a `Socket`, and race the host's addresses.

    The next address is begun when one fails or has had a quarter of a second.
    """
    host, port = address
    return _race(look_up(host, port), timeout, source_address, all_errors)[0]


def _race(found: list[Any], timeout: Any, source: Any, all_errors: bool) -> tuple[Socket, Any]:
    """Return the first socket to connect, with its peer's address."""
    winners: list[tuple[Socket, Any]] = []
    errors: dict[int, Exception] = {}

    def attempt(place: int, address: Any) -> bool:
        family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
        try:
            with ExitStack() as undo:
                sock = undo.enter_context(Socket(family))
                sock.settimeout(sock.timeout if timeout is _DEFAULT else timeout)
                if source:
                    sock.bind(source)
                sock.connect(address)
                winners.append((sock, address))
                undo.pop_all()
        except Exception as error:
            errors[place] = error
        return place not in errors

    def contend(place: int, address: Any, failed: Event) -> None:
        if attempt(place, address):
            attempts.cancel()
        else:
            failed.set()

    # The families take turns, so that one which is out of order costs a single head start.
    by_family: dict[int, list[Any]] = {}
    for family, *_, address in found:
        by_family.setdefault(family, []).append(address)
    addresses = [each for row in itertools.zip_longest(*by_family.values()) for each in row if each]
    try:
        if len(addresses) < 2 or not may_suspend():
            for place, address in enumerate(addresses):
                if attempt(place, address):
                    break
        else:
            begin()
            with nursery() as attempts:
                for place, address in enumerate(addresses):
                    failed = Event()
                    attempts.start_soon(contend, place, address, failed)
                    select(failed, timeout=HEAD_START)
        if winners:
            return winners.pop(0)
        if not errors:
            raise OSError("getaddrinfo returns an empty list")
        if all_errors and all(isinstance(error, OSError) for error in errors.values()):
            raise ExceptionGroup("create_connection failed", [errors[i] for i in sorted(errors)])
        reraise(errors[max(errors)])
    finally:
        errors.clear()  # their tracebacks lead back here
        for sock, _ in winners:
            sock.close()


def open_stream(
    engine: Engine, sock: Socket, peer: Any, tls: ssl.SSLContext | None, name: str | None
) -> Stream:
    """Put a stream on a connected socket. A handshake goes on in the background."""
    if tls is None:
        return Stream(Connection(engine, sock, peer))
    return Stream(TLSConnection(engine, sock, peer, tls, name))


@uninterruptible
def connect(
    host: str,
    port: int,
    *,
    tls: bool | ssl.SSLContext | None = None,
    server_hostname: str | None = None,
) -> Stream:
    """Open a TCP connection, racing the host's addresses as `create_connection` does.

    :param tls: True verifies the certificate and the host name against the system's
        authorities; or pass an `ssl.SSLContext`.
    :param server_hostname: The name to verify, if it is not `host`.
    """
    if not isinstance(tls, (bool, ssl.SSLContext)) and tls is not None:
        raise TypeError(f"tls must be True or an ssl.SSLContext, not {tls!r}")
    if server_hostname is not None and not tls:
        raise ValueError("server_hostname is for TLS; pass tls=True or an ssl.SSLContext too")
    runner = begin_wait()
    runner.engine.asyncio_loop("net")
    runner.check_may_wait()
    # Making a context reads the authorities from disk.
    context = on_extra_thread(ssl.create_default_context) if tls is True else tls or None
    sock, peer = _race(resolve(host, port), None, None, False)
    name = (host if server_hostname is None else server_hostname) or ""
    stream = open_stream(runner.engine, sock, peer, context, name)
    try:
        stream._wait_until_open()
    except BaseException:
        stream._connection.abort()
        raise
    return stream
