"""Real asyncio libraries, used from plain functions."""

import asyncio
import doctest
import http.server
import re
import threading

import pytest

from stackful import Generator, tasks, yield_
from stackful.tasks import async_for, async_with, await_
from tests.support import ROOT, SLOW_CALLBACK, need, other_loop

pytestmark = pytest.mark.neighbour


@pytest.fixture(params=[asyncio.new_event_loop, other_loop], ids=["asyncio", "other loop"])
def run(request):
    return lambda fn: tasks.run(fn, loop_factory=request.param)


@pytest.fixture
def server():
    """It answers / at once, and streams lines from /endless until the client hangs up."""

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            server.clients.append(self.client_address)
            self.send_response_only(200)
            self.send_header("content-length", "0" if self.path == "/" else str(10**9))
            self.end_headers()
            if self.path != "/":
                self.wfile.write(b"one\ntwo\nthree\n")
                self.rfile.read(1)
                server.hung_up.set()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.clients, server.hung_up = [], threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("end", ["close", "drop"])
def test_httpx_streams_lines_into_a_generator_that_is_abandoned_halfway(run, server, end):
    httpx = need("httpx")

    def lines(client):
        with async_with(client.stream("GET", "/endless")) as response:
            for line in async_for(response.aiter_lines()):
                yield_(line)

    def main():
        with async_with(httpx.AsyncClient(base_url=server.url, trust_env=False)) as client:
            g = Generator(lines, client)
            taken = [next(g), next(g)]
            if end == "close":
                g.close()
            del g
            assert tasks.to_thread(server.hung_up.wait, 30)
            return taken, await_(client.get("/")).status_code

    assert run(main) == (["one", "two"], 200)


def test_one_httpx_connection_serves_two_blocks(server):
    client = need("httpx").AsyncClient(base_url=server.url, trust_env=False)
    for request in client.get("/"), client.get("/"), client.aclose():
        with tasks.fail_after(30):
            await_(request)
    assert (len(server.clients), len(set(server.clients))) == (2, 1)


def test_sqlalchemy_gives_each_task_its_own_session(run, tmp_path):
    need("aiosqlite")
    text, sql = need("sqlalchemy").text, need("sqlalchemy.ext.asyncio")

    def main():
        engine = sql.create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/db")
        session = sql.async_scoped_session(sql.async_sessionmaker(engine), asyncio.current_task)
        with async_with(engine.begin()) as connection:
            await_(connection.execute(text("create table orders(name)")))

        def order(name, finish):
            with async_with(session()):
                await_(session.execute(text("insert into orders values (:name)"), {"name": name}))
                tasks.sleep(0.01)
                await_(finish())

        tasks.gather(
            lambda: order("undone", session.rollback), lambda: order("kept", session.commit)
        )
        with async_with(engine.connect()) as connection:
            result = await_(connection.stream(text("select name from orders")))
            rows = list(async_for(result.scalars()))
        await_(engine.dispose())
        return rows

    assert run(main) == ["kept"]


def test_an_opentelemetry_span_encloses_several_waits(run, caplog):
    provider = need("opentelemetry.sdk.trace").TracerProvider(shutdown_on_exit=False)
    exporter = need("opentelemetry.sdk.trace.export.in_memory_span_exporter").InMemorySpanExporter()
    provider.add_span_processor(
        need("opentelemetry.sdk.trace.export").SimpleSpanProcessor(exporter)
    )
    span = provider.get_tracer("test").start_as_current_span

    async def pages(name):
        with span(f"{name} pages"):  # its token is made in one await_ and reset in another
            for _ in range(2):
                yield await asyncio.sleep(0.001)

    def request(name):
        with span(name):
            for _ in async_for(pages(name)):
                with span(f"{name} page"):
                    tasks.sleep(0.001)

    run(lambda: tasks.gather(lambda: request("a"), lambda: request("b")))
    spans = exporter.get_finished_spans()
    names = {each.context.span_id: each.name for each in spans}
    parents = {each.name: each.parent and names[each.parent.span_id] for each in spans}
    for name in "ab":
        chain = [f"{name} page", f"{name} pages", name]
        assert [parents[link] for link in chain] == [*chain[1:], None]
    assert (len(spans), "Failed to detach" in caplog.text) == (8, False)


@pytest.mark.filterwarnings("ignore")  # the client's own deprecations and unclosed loops
def test_the_tutorial_runs_unchanged_in_a_notebook():
    need("ipykernel")
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    source = "\n".join(re.findall(r"^```pycon\n(.*?)^```$", page, re.MULTILINE | re.DOTALL))
    cells = [(each.source, each.want) for each in doctest.DocTestParser().get_examples(source)]
    cells += [("import asyncio\nawait asyncio.sleep(0)\ntasks.gather(int)", "[0]\n")]
    cells += [("tasks.run(tasks.await_, asyncio.sleep(0, 1))", "1\n")]
    refused = "async def main(): tasks.gather(int)\nawait main()"

    def execute(cell):
        def collect(message):
            content = message["content"]
            if message["msg_type"] == "execute_result":
                output.append(content["data"]["text/plain"] + "\n")
            output.append(content.get("text", "") + content.get("evalue", ""))

        output = []
        client.execute_interactive(cell, timeout=60, output_hook=collect)
        return SLOW_CALLBACK.sub("", "".join(output))

    manager, client = need("jupyter_client.manager").start_new_kernel()
    try:
        assert [(cell, execute(cell)) for cell, _ in cells] == cells
        assert "aio.call" in execute(refused)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
