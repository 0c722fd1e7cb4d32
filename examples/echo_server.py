"""An echo server with its own accept loop, and three clients. `net.serve` is this loop."""

from contextlib import suppress

from stackful import net, tasks


def echo(stream):
    with suppress(ConnectionError), stream:
        while data := stream.receive():
            stream.send_all(data)


def accept_loop(listener):
    with tasks.nursery() as connections:
        while True:
            connections.start_soon(echo, listener.accept())


def client(port, text):
    with net.connect("127.0.0.1", port) as stream:
        stream.send_all(text.encode() + b"\n")
        return stream.makefile("r", encoding="utf-8").readline().strip()


with net.listen(0) as listener, tasks.nursery() as n:
    n.start_soon(accept_loop, listener, daemon=True)
    clients = [n.start_soon(client, listener.port, word) for word in ("one", "two", "three")]
print(*(task.result() for task in clients))
