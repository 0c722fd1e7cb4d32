"""Small servers on loopback, for the programs that the tests start."""

import http.server
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

DATA = bytes(range(256)) * 4096


@contextmanager
def serving(handler):
    """Serve on a free port of loopback, and give the port."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@contextmanager
def serving_app(app):
    """Serve an ASGI application with uvicorn on a free port of loopback, and give the port."""
    import uvicorn

    server = uvicorn.Server(uvicorn.Config(app, lifespan="off", log_level="error"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join(30)


def hang_up(port, path, after):
    """Begin a download, and leave once these bytes have come."""
    with socket.create_connection(("127.0.0.1", port), 30) as client:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        received = b""
        while after not in received:
            piece = client.recv(4096)
            assert piece, received
            received += piece


class Http(http.server.BaseHTTPRequestHandler):
    """Has DATA at every path, which is all that a download from S3 needs. Keeps what is put."""

    protocol_version = "HTTP/1.1"
    uploads = []  # noqa: RUF012

    def handle(self):
        with suppress(ConnectionError):  # a client that is closed early hangs up
            super().handle()

    def answer(self, length):
        self.send_response(200)
        self.send_header("Content-Length", str(length))
        self.send_header("ETag", '"1"')
        self.end_headers()

    def do_HEAD(self):
        self.answer(len(DATA))

    def do_GET(self):
        self.answer(len(DATA))
        self.wfile.write(DATA)

    def do_PUT(self):
        self.uploads.append(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(0)

    def log_message(self, *args):
        pass


class Ftp(socketserver.StreamRequestHandler):
    """Has DATA under every name."""

    def say(self, line):
        self.wfile.write(f"{line}\r\n".encode())

    def handle(self):
        with socket.create_server(("127.0.0.1", 0)) as passive, suppress(ConnectionError):
            high, low = divmod(passive.getsockname()[1], 256)
            self.say("220 ready")
            for line in self.rfile:
                if line.startswith(b"PASV"):
                    self.say(f"227 passive (127,0,0,1,{high},{low})")
                elif line.startswith(b"RETR"):
                    self.say("150 sending")
                    with passive.accept()[0] as connection, suppress(ConnectionError):
                        connection.sendall(DATA)
                    self.say("226 transfer ended")
                else:
                    self.say(f"200 {line.decode().strip()}")


def s3_client(port):
    """A boto3 client of the server on that port of loopback."""
    import boto3

    return boto3.client(
        "s3",
        endpoint_url=f"http://127.0.0.1:{port}",
        region_name="us-east-1",
        aws_access_key_id="dummy",
        aws_secret_access_key="dummy",
    )
