"""TCP and TLS for tasks, thin over asyncio's transports."""

from ._connect import connect
from ._listener import Listener, listen, serve
from ._stream import Stream

__all__ = ["Listener", "Stream", "connect", "listen", "serve"]
