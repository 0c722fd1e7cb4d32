"""A server that, on SIGTERM, stops accepting and gives its clients five seconds to finish."""

import signal
from contextlib import suppress

from stackful import net, tasks


def answer(stream):
    with suppress(ConnectionError), stream:  # a client that hangs up must not stop the server
        request = stream.receive()
        signal.raise_signal(signal.SIGTERM)  # in real life the service manager sends this
        tasks.sleep(0.1)
        stream.send_all(request.upper())


def accept_all(listener, clients):
    with listener:
        while True:
            clients.start_soon(answer, listener.accept())


def serve(listener):
    with tasks.signals(signal.SIGTERM) as signals, tasks.nursery() as clients:
        accepting = clients.start_soon(accept_all, listener, clients)
        signals.receive()
        print("draining")
        accepting.cancel()
        clients.cancel_scope.deadline = tasks.current_time() + 5


with tasks.nursery() as n:
    listener = net.listen(0)
    n.start_soon(serve, listener)
    with net.connect("127.0.0.1", listener.port) as stream:
        stream.send_all(b"still served")
        print(stream.receive().decode())
print("stopped")
