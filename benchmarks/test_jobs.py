"""Real jobs, beside the way that they are done without us."""

import csv
import io
import json
from xml.etree import ElementTree
from xml.parsers import expat

import pytest

from benchmarks.workloads import drain
from stackful import Feeder, Generator, chunks, generator, pull, yield_, yield_from

NODES = 8191


def build(low, high):
    middle = (low + high) // 2
    return (build(low, middle), middle, build(middle + 1, high)) if low < high else None


def visit(node):
    if node:
        visit(node[0])
        yield_(node[1])
        visit(node[2])


@generator
def delegate(node):
    if node:
        yield_from(delegate(node[0]))
        yield_(node[1])
        yield_from(delegate(node[2]))


def native(node):
    if node:
        yield from native(node[0])
        yield node[1]
        yield from native(node[2])


@pytest.mark.parametrize(
    ("work", "walk", "limit"),
    [
        ("Generator(prefetch=256)", lambda tree: Generator(visit, tree, prefetch=256), 0.6),
        ("Generator", lambda tree: Generator(visit, tree), None),
        ("@generator and yield_from", delegate, 15),
    ],
    ids=["prefetch", "plain", "yield_from"],
)
def test_a_tree(compare, work, walk, limit):
    tree = build(0, NODES)
    peers = {"native yield from": lambda _: drain(native(tree))}
    compare(
        f"a node of a tree through {work}", lambda _: drain(walk(tree)), peers, NODES, limit, 40
    )


def test_xml(compare):
    count = 20_000
    rows = (b'<row id="%d" kind="owl">text</row>' % n for n in range(count - 1))
    document = b"<table>" + b"".join(rows) + b"</table>"

    def parse(emit):
        parser = expat.ParserCreate()
        parser.StartElementHandler = emit
        parser.ParseFile(io.BytesIO(document))

    def ours(_):
        return sum(1 for _ in pull(parse, prefetch=256))

    def theirs(_):
        return sum(1 for _ in ElementTree.iterparse(io.BytesIO(document), ["start"]))

    peers = {"ElementTree.iterparse": theirs}
    compare("an element of expat's through pull(prefetch=256)", ours, peers, count, 0.8)


def test_json_through_chunks(compare):
    users = [
        {"id": n, "name": f"user {n}", "tags": ["a", "b"], "score": n / 7} for n in range(2000)
    ]

    def ours(count):
        b"".join(chunks(lambda file: json.dump(users, file), encoding="utf-8"))
        return len(users)

    def peer(count):
        # Write-only, as open(path, "w") is: a wrapper that can also read is slower.
        with io.TextIOWrapper(io.BufferedWriter(io.BytesIO()), "utf-8") as file:
            json.dump(users, file)
        return len(users)

    compare("json.dump through chunks(encoding=)", ours, {"a TextIOWrapper": peer}, len(users), 1.5)


def test_csv_through_feeder(compare):
    data = "".join(f"{n},user {n},Zürich,{n / 7:.2f}\r\n" for n in range(20_000)).encode()

    def read(file, take=yield_):
        for row in csv.reader(file):
            take(row)

    def ours(count):
        feeder = Feeder(read, encoding="utf-8", newline="")
        pieces = (data[at : at + 16384] for at in range(0, len(data), 16384))
        return sum(len(feeder.feed(piece)) for piece in pieces) + len(feeder.finish())

    def peer(count):
        read(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), id)
        return count

    compare("CSV rows through Feeder(encoding=)", ours, {"a TextIOWrapper": peer}, 20_000, 2)
