"""Sockets whose blocking calls wait in the task, and TCP and TLS streams on top of them."""

from .._base import publish as _publish
from ._open import connect, create_connection
from ._ready import wait_readable, wait_writable
from ._server import Listener, listen, serve
from ._socket import Socket
from ._stream import Stream
from ._tls import TLSSocket

__all__ = [
    "Listener", "Socket", "Stream", "TLSSocket", "connect", "create_connection", "listen", "serve",
    "wait_readable", "wait_writable",
]  # fmt: skip
_publish(globals())
