"""The programs of docs/recipes.md against real servers, and clients that hang up."""

import doctest
import textwrap

import pytest

from tests.support import ROOT, run_python

pytestmark = pytest.mark.neighbour

HELPERS = """
import gc, socketserver, threading
from stackful import debug
from tests.neighbours.servers import DATA, Http, hang_up, serving, serving_app
gc.disable()  # a clean-up must not depend on the collector
ended = threading.Event()

def watched(writer):
    def run(*args):
        try:
            return writer(*args)
        finally:
            ended.set()
    return run

def endless(file):
    while True:
        file.write(b"hoot" * 1000)

def left_behind():
    assert ended.wait(30)
    for thread in threading.enumerate():
        if thread.name.startswith("stackful: ") and thread.name != "stackful: to_thread":
            thread.join(30)
            assert not thread.is_alive(), thread
    return debug.live()
"""


def source_of(title):
    page = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    block = page.partition(f"\n## {title}")[2].split("```")[1]
    return "".join(example.source for example in doctest.DocTestParser().get_examples(block))


@pytest.fixture
def after(program):
    """Run a recipe, and go on in its program."""

    def run(title, package, source):
        return program(package, source_of(title) + HELPERS + textwrap.dedent(source))

    return run


def test_flask_closes_the_writer_of_a_client_that_hangs_up(after):
    source = """
        import logging, werkzeug.serving
        logging.disable(logging.INFO)
        write_zip = watched(endless)
        server = werkzeug.serving.make_server("127.0.0.1", 0, app, threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        hang_up(server.port, "/zoo.zip", after=b"hoot")
        print(ended.wait(30))
    """
    assert after("Stream a zip from Flask", "flask", source) == ["True"]


def test_a_writer_sees_flasks_request_only_through_a_copy(program):
    source = """
        import flask

        def write(file):
            for _ in range(3):
                file.write(flask.request.args["name"].encode())

        def get(wrap):
            app = flask.Flask("zoo")
            app.get("/")(lambda: flask.Response(chunks(wrap(write), size=3)))
            return app.test_client().get("/?name=owl")

        with raises(RuntimeError, "outside of request context"):
            get(lambda fn: fn)
        print(get(flask.copy_current_request_context).text)
        get(flask.copy_current_request_context).close()  # a client that leaves early
        print(flask.has_request_context(), debug.live())
    """
    assert program("flask", source) == ["owlowlowl", "False []"]


def test_fastapi_leaves_no_writer_or_thread_after_a_hang_up(after):
    source = """
        write_zip = watched(endless)
        with serving_app(app) as port:
            hang_up(port, "/zoo.zip", after=b"hoot")
            left_behind()
        print(debug.live())
    """
    assert after("Stream a zip from FastAPI", "fastapi", source) == ["[]"]


def test_fastapi_runs_a_dependency_that_delegates_and_skips_one_that_returns(program):
    source = """
        import fastapi, httpx
        from tests.neighbours.servers import serving_app

        @generator(thread=True)
        def checked(token):
            if token != "owl":
                raise fastapi.HTTPException(403)
            try:
                yield_("session")
            finally:
                print("closed")

        def dependency(token: str):
            yield from checked(token)

        app = fastapi.FastAPI()
        app.get("/")(lambda session=fastapi.Depends(dependency): session)
        app.get("/wrong")(lambda session=fastapi.Depends(checked): "let in")
        with serving_app(app) as port:
            paths = "/?token=cat", "/?token=owl", "/wrong?token=cat"
            replies = [httpx.get(f"http://127.0.0.1:{port}{path}") for path in paths]
        print(*[reply.status_code for reply in replies], replies[1].json())
    """
    assert program("fastapi", source) == ["closed", "403 200 200 session"]


@pytest.mark.parametrize("protocol", ["wsgi", "asgi"])
def test_django_closes_the_exports_connection_after_a_hang_up(after, tmp_path, protocol):
    source = f"""
        import logging
        from django import urls
        from django.core import asgi, wsgi
        from django.core.servers import basehttp

        conf.settings.ROOT_URLCONF, conf.settings.ALLOWED_HOSTS = "__main__", ["localhost"]
        conf.settings.DATABASES["default"]["NAME"] = {str(tmp_path / "zoo.db")!r}
        urlpatterns, opened = [urls.path("", export)], []
        db.backends.signals.connection_created.connect(
            lambda connection, **_: opened.append(connection), weak=False
        )
        QUERY = "WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x FROM n) SELECT 'owl' FROM n"
        write_csv = watched(write_csv)
        if {protocol == "asgi"}:
            with serving_app(asgi.get_asgi_application()) as port:
                hang_up(port, "/", after=b"owl")
                left_behind()
        else:
            with basehttp.WSGIServer(("127.0.0.1", 0), basehttp.WSGIRequestHandler) as server:
                server.set_app(wsgi.get_wsgi_application())
                logging.disable(logging.INFO)
                client = threading.Thread(target=hang_up, args=(server.server_port, "/", b"owl"))
                client.start()
                server.handle_request()
                left_behind()
        print([each.connection for each in opened], debug.live())
    """
    assert after("Export a query from Django", "django", source) == ["[None] []"]


def test_httpx_never_sends_the_upload_again_as_an_empty_body(after):
    source = """
        class Zoo(Http):
            def do_PUT(self):
                if self.path == "/hang-up":
                    self.close_connection = True
                    return
                body = b""
                while size := int(self.rfile.readline() or b"-1", 16):
                    if size < 0:  # the client has given up before its first chunk
                        return
                    body += self.rfile.read(size + 2)[:-2]
                self.rfile.readline()
                self.uploads.append(body.count(b"\\n"))
                self.send_response({"/moved": 307, "/secret": 401}.get(self.path, 200))
                self.send_header("Location", "/")
                self.send_header("WWW-Authenticate", 'Digest realm="zoo", nonce="1"')
                self.send_header("Content-Length", "0")
                self.end_headers()

        client = httpx.Client(follow_redirects=True, auth=httpx.DigestAuth("owl", "hoot"))
        with serving(Zoo) as port, client:
            print(upload(client, f"http://127.0.0.1:{port}/").status_code)
            for path in "moved", "secret":
                with raises(httpx.StreamConsumed, ""):
                    upload(client, f"http://127.0.0.1:{port}/{path}")
            with raises(httpx.TransportError, ""):
                upload(client, f"http://127.0.0.1:{port}/hang-up")
        print(Zoo.uploads, debug.live())
    """
    lines = after("Upload what a writer writes", "httpx", source)
    assert lines == ["200", "[100000, 100000, 100000] []"]


def test_a_watched_folder_leaves_no_thread_wherever_the_close_finds_it(after):
    source = """
        with tempfile.TemporaryDirectory() as folder:
            for files in 0, 200:
                with new_files(folder) as names:
                    next(names)
                    for n in range(files):
                        pathlib.Path(folder, str(n)).touch()
            with new_files(folder) as names, tasks.move_on_after(0):
                next(names)
        print(threading.active_count(), debug.live())
    """
    assert after("Watch a folder", "watchdog", source) == ["1 []"]


@pytest.mark.parametrize("leaves_after", ["heartbeat", "data"])
def test_heartbeats_lose_no_token_and_a_hang_up_stops_the_model(after, leaves_after):
    source = f"""
        import fastapi, itertools
        go_on = threading.Event()

        def slow(*texts):
            for text in texts:
                assert go_on.wait(30)
                yield text

        async def read():
            async for event in events(0.001):
                if "heartbeat" in event:
                    go_on.set()
                else:
                    yield event.strip()

        model = GenericFakeChatModel(messages=slow("Owls eat"))
        print(*tasks.run(lambda: list(tasks.async_for(read())))[:3], sep="|")

        model, ask = GenericFakeChatModel(messages=slow("hoot " * 200_000)), watched(ask)
        app = fastapi.FastAPI()
        app.get("/")(lambda: fastapi.responses.StreamingResponse(events(0.01)))
        if {leaves_after == "heartbeat"}:
            go_on.clear()
        with serving_app(app) as port:
            hang_up(port, "/", after=b"{leaves_after}")
            go_on.set()
            left_behind()
        print(debug.live())
    """
    lines = after("Stream a model's tokens", "langchain_core", source)
    assert lines == ["data: 'Owls'|data: ' '|data: 'eat'", "[]"]


def test_the_wrapped_client_serves_many_threads_and_survives_a_hang_up(after):
    source = """
        from concurrent.futures import ThreadPoolExecutor

        with serving(Http) as port, serving(socketserver.BaseRequestHandler) as rude:
            with getter() as get, ThreadPoolExecutor(4) as pool:
                with raises(httpx.TransportError, ""):
                    get(f"http://127.0.0.1:{rude}/")
                replies = pool.map(get, [f"http://127.0.0.1:{port}/"] * 8)
                print({reply.content for reply in replies} == {DATA})
        print(debug.live())
    """
    assert after("Wrap an asyncio client", "httpx", source) == ["True", "[]"]


def test_the_fixture_serves_blocking_tests_and_survives_a_hang_up(tmp_path):
    tests = """
        import socket, struct

        @pytest.mark.parametrize("attempt", range(20))
        def test_echo(echo_port, no_leaked_coroutines, attempt):
            with socket.create_connection(("127.0.0.1", echo_port), 30) as client:
                client.sendall(b"x")
                assert client.recv(1) == b"x"
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    """
    file = tmp_path / "test_echo.py"
    file.write_text(source_of("A background server") + textwrap.dedent(tests), encoding="utf-8")
    process = run_python("-m", "pytest", "-q", "--rootdir", tmp_path, file)
    assert (process.returncode, process.stderr) == (0, ""), process.stdout
    assert "20 passed" in process.stdout


def test_the_graceful_server_outlives_a_client_that_resets(program):
    visit = "visitor = net.connect("
    reset = """rude = socket.create_connection(("127.0.0.1", listener.port))
        rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        rude.close()
        """
    # Both handlers send the signal, and one that is not taken goes to the earlier handler.
    head = "import signal, socket, struct; signal.signal(signal.SIGTERM, signal.SIG_IGN)\n"
    source = head + source_of("Stop a server").replace(visit, reset + visit)
    assert reset in source
    assert program("socket", source) == ["SIGTERM", "b'still served'"]
