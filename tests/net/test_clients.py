"""Unmodified blocking clients, set up as the manual says: twenty at once, and one cut short."""

import asyncio
import contextlib
import doctest
import http.client
import http.server
import smtplib
import socket
import threading

import pytest

from stackful import net, tasks
from tests.net.peers import beside
from tests.support import ROOT, local_server, run_script

COUNT = 20


def from_the_manual(name, **modules):
    """The class of this name that docs/sockets.md defines."""
    text = (ROOT / "docs/sockets.md").read_text("utf-8")
    sources = [example.source for example in doctest.DocTestParser().get_examples(text)]
    [source] = (each for each in sources if each.startswith(f"class {name}("))
    exec(source, names := {"net": net, **modules})
    return names[name]


def twenty(client):
    return tasks.gather(*(lambda number=number: client(number) for number in range(COUNT)))


def cut_short(call, half_sent):
    """Tell whether a time-out stops `call`, once the server has sent half of its reply."""

    def set_deadline():
        while not half_sent():
            tasks.sleep(0.005)
        scope.deadline = tasks.current_time() + 0.05

    with tasks.nursery() as n, tasks.CancelScope() as scope:
        n.start_soon(set_deadline)
        call()
    return scope.cancelled_caught


def test_http_client(run, contexts):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", 10_000 * len(self.path))
            self.end_headers()
            self.wfile.write(self.path.encode() * 5000)
            if self.path == "/stall":
                stalled.set()
                with contextlib.suppress(OSError):
                    self.rfile.read()
            else:
                everyone.wait(30)  # nobody gets the rest until all are in mid-reply
                self.wfile.write(self.path.encode() * 5000)

        def log_message(self, *args):
            pass

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size, daemon_threads = COUNT, False

    def get(path):
        if client:
            web = http.client.HTTPSConnection(*server.server_address, context=client)
        else:
            web = http.client.HTTPConnection(*server.server_address)
        web._create_connection = net.create_connection
        with contextlib.closing(web):
            web.request("GET", f"/{path}")
            with web.getresponse() as response:
                return response.read()

    everyone, stalled, client = threading.Barrier(COUNT), threading.Event(), contexts[1]
    with Server(("127.0.0.1", 0), Handler) as server:
        if client:
            client.sslsocket_class = net.TLSSocket
            server.socket = contexts[0].wrap_socket(server.socket, server_side=True)
        with beside(server.serve_forever, 0.01), contextlib.ExitStack() as stack:
            stack.callback(server.shutdown)
            assert run(lambda: twenty(get)) == [b"/%d" % i * 10_000 for i in range(COUNT)]
            assert run(lambda: cut_short(lambda: get("stall"), stalled.is_set))


@pytest.mark.stress
def test_the_crawler_finds_every_page_and_gives_up_on_one(request):
    factory = None if request.node.callspec.id == "asyncio" else "other_loop"
    script = f"""
        import runpy
        from stackful import tasks
        from tests.support import other_loop
        tasks.run(runpy.run_module, "examples.crawler", loop_factory={factory})
    """
    assert run_script(script) == [
        "/ 200", "/fruit 200", "/fruit/apple 200", "/fruit/pear 200", "/missing 404",
        "/stuck timed out", "/tools 200",
    ]  # fmt: skip


@pytest.mark.neighbour
def test_smtplib_with_starttls(run, certified):
    smtp = pytest.importorskip("aiosmtpd.smtp", reason="needs aiosmtpd")

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            if envelope.content.startswith(b"stall"):
                await server.push("250-the first line of two")
                stalled.set()
                await asyncio.Event().wait()
            received.append((envelope.content, session.ssl is not None))
            await everyone.wait()
            return "250 OK"

    async def serve():
        def protocol():
            return smtp.SMTP(Handler(), hostname="test", tls_context=certified[0])

        async with await asyncio.get_running_loop().create_server(protocol, sock=listener):
            await asyncio.to_thread(over.wait)
            while len(asyncio.all_tasks()) > 1:  # until it has seen every client leave
                await asyncio.sleep(0.01)

    def send(text):
        with client_class(*address, local_hostname="test") as client:
            client.starttls(context=certified[1])
            return client.sendmail("a@test.invalid", ["b@test.invalid"], f"{text}\r\n")

    received, everyone = [], asyncio.Barrier(COUNT)
    stalled, over = threading.Event(), threading.Event()
    client_class = from_the_manual("SMTP", smtplib=smtplib)
    certified[1].sslsocket_class = net.TLSSocket
    listener = socket.create_server(("127.0.0.1", 0))
    address = listener.getsockname()
    with beside(asyncio.run, serve()), contextlib.ExitStack() as stack:
        stack.callback(over.set)
        assert run(lambda: twenty(send)) == [{}] * COUNT
        assert run(lambda: cut_short(lambda: send("stall"), stalled.is_set))
    assert set(received) == {(b"%d\r\n" % number, True) for number in range(COUNT)}


@pytest.fixture
def redis_port(tmp_path):
    def arguments(port):
        return ["--bind", "127.0.0.1", "--port", str(port), "--save", ""]

    with local_server("redis-server", arguments, tmp_path) as port:
        yield port


@pytest.mark.neighbour
def test_redis_py(run, redis_port):
    redis = pytest.importorskip("redis", reason="needs redis")

    def blocked():
        return client.info("clients")["blocked_clients"]

    def feed():
        while blocked() < COUNT:
            tasks.sleep(0.005)
        for number in range(COUNT):
            client.rpush(f"list {number}", b"%d" % number * 100_000)

    def main():
        popped, _ = tasks.gather(lambda: twenty(lambda i: client.blpop(f"list {i}")[1]), feed)
        assert popped == [b"%d" % number * 100_000 for number in range(COUNT)]
        batch = client.pipeline(transaction=False).echo("the first reply").blpop("empty")
        assert cut_short(batch.execute, blocked)
        assert client.echo("in step") == b"in step"

    kind = from_the_manual("Connection", redis=redis)
    pool = redis.ConnectionPool(connection_class=kind, host="127.0.0.1", port=redis_port)
    with redis.Redis.from_pool(pool) as client:
        run(main)
