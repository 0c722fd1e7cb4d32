"""Crawl a site with plain `http.client`, eight pages at a time. One page never finishes."""

import http.client
import http.server
import math
import re

from stackful import net, tasks

SITE = {
    "/": ["/fruit", "/tools", "/stuck"],
    "/fruit": ["/fruit/apple", "/fruit/pear", "/"],
    "/fruit/apple": ["/fruit/pear"],
    "/fruit/pear": ["/missing"],
    "/tools": ["/fruit/apple"],
}


class Page(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(404 if self.path == "/missing" else 200)
        self.end_headers()
        tasks.sleep(math.inf if self.path == "/stuck" else 0.02)
        for link in SITE.get(self.path, []):
            self.wfile.write(f'<a href="{link}">'.encode())

    def log_message(self, *args):
        pass


def serve(listener):
    def answer(sock, address):
        with sock:
            Page(sock, address, None)

    with tasks.nursery() as connections:
        while True:
            connections.start_soon(answer, *listener.accept())


def fetch(address, path):
    connection = http.client.HTTPConnection(*address)
    connection._create_connection = net.create_connection  # all that it needs to run in a task
    try:
        connection.request("GET", path)
        with connection.getresponse() as response:
            return response.status, response.read().decode()
    finally:
        connection.close()


def crawl(address):
    outcomes, slots = {"/": "timed out"}, tasks.Semaphore(8)

    def visit(path):
        with slots, tasks.move_on_after(2):
            outcomes[path], text = fetch(address, path)
            for link in re.findall(r'href="(.*?)"', text):
                if link not in outcomes:
                    outcomes[link] = "timed out"  # until it is known to be otherwise
                    visits.start_soon(visit, link)

    with tasks.nursery() as visits:
        visits.start_soon(visit, "/")
    return outcomes


with net.Socket() as listener, tasks.nursery() as n:
    listener.bind(("127.0.0.1", 0))
    listener.listen()
    n.start_soon(serve, listener, daemon=True)
    for path, outcome in sorted(crawl(listener.getsockname()).items()):
        print(path, outcome)
