import ssl

import pytest
import trustme

from stackful import tasks
from tests.net.peers import OTHER, open_descriptors
from tests.support import other_loop


@pytest.fixture(autouse=True)
def _no_open_descriptors(run):
    run(int)  # uvloop keeps a few for the life of the process
    before = open_descriptors()
    yield
    assert len(open_descriptors()) <= len(before)


@pytest.fixture(params=[None, other_loop], ids=["asyncio", OTHER])
def run(request):
    """tasks.run on each kind of loop, under a time-out."""

    def limited(fn):
        with tasks.fail_after(60):
            return fn()

    return lambda fn: tasks.run(limited, fn, loop_factory=request.param)


@pytest.fixture(scope="session")
def authority():
    return trustme.CA()


@pytest.fixture
def certified(authority):
    """The contexts of a server whose certificate is for 127.0.0.1, and of a trusting client."""
    server, client = (
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
    )
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.configure_trust(client)
    return server, client


@pytest.fixture(params=["tcp", "tls"])
def contexts(request, certified):
    return certified if request.param == "tls" else (None, None)
