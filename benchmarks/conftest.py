"""Time our code and its peers in alternate rounds, and print the table of ratios."""

import contextvars
import gc
import importlib
import json
import platform
import time
from collections import defaultdict
from pathlib import Path

import greenlet
import pytest

import stackful

ROWS = []
CONTEXT = contextvars.Context()


def pytest_addoption(parser):
    parser.addoption("--ratios", type=Path, help="merge the table into this JSON file")


@pytest.fixture
def record(request):
    """Add a row to the table."""
    group = request.path.stem.removeprefix("test_")

    def add(work, peer, ours, theirs, limit=None, unit="ns", shown=True):
        row = {"work": work, "peer": peer, "ratio": ours / theirs, "limit": limit}
        figures = {"ours": round(ours, 1), "theirs": round(theirs, 1), "unit": unit}
        ROWS.append({"group": group, "shown": shown, **row, **figures})

    return add


@pytest.fixture
def lua():
    """A Lua runtime. Importing one turns the guard on for good, so its tests go last."""
    return importlib.import_module("lupa.lua54").LuaRuntime()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "lua" in item.fixturenames)


def shallow(work, count):
    """Do the work on an empty stack. From 3.12 pytest's frames would slow a bare greenlet."""
    runner = greenlet.greenlet(work)
    runner.gr_context = CONTEXT  # the same each time, as a consumer's is
    done = runner.switch(count)
    assert runner.dead
    return done


@pytest.fixture
def compare(benchmark, record):
    """Time `ours` beside each peer. Every one does `count` operations, and returns that count.

    The peers run before each of our rounds, so that a change in the machine's speed hits all
    alike, and the best round of each is kept. `limit` applies to the fastest peer, or is a dict by
    peer. With a limit, the manual leaves out the peers that are neither fastest nor named.
    """

    def run(work, ours, peers, count, limit=None, rounds=25):
        times = defaultdict(list)

        def run_peers():
            for name, peer in peers.items():
                gc.collect(1)
                began = time.perf_counter()
                done = shallow(peer, count)
                times[name].append(time.perf_counter() - began)
                assert done == count
            gc.collect(1)

        done = benchmark.pedantic(lambda: shallow(ours, count), setup=run_peers, rounds=rounds)
        assert done == count
        if benchmark.stats is not None:
            for place, name in enumerate(sorted(peers, key=lambda name: min(times[name]))):
                best = benchmark.stats.stats.min, min(times[name])
                limits = limit if isinstance(limit, dict) else {name: None if place else limit}
                shown = limit is None or place == 0 or limits.get(name) is not None
                record(work, name, *(t / count * 1e9 for t in best), limits.get(name), shown=shown)

    return run


def pytest_terminal_summary(terminalreporter, config):
    version = ".".join(platform.python_version_tuple()[:2])
    terminalreporter.section(f"ratios: CPython {version}, accelerated={stackful.accelerated}")
    for row in ROWS:
        limit = row["limit"]
        verdict = "" if limit is None else f"at most {limit}" + " MISSED" * (row["ratio"] > limit)
        figures = f"{row['ours']:.0f}/{row['theirs']:.0f} {row['unit']}"
        terminalreporter.line(
            f"{row['work']:46} {row['peer']:26} {row['ratio']:7.3f} {figures:>17}  {verdict}"
        )
    if path := config.getoption("--ratios"):
        saved = json.loads(path.read_text()) if path.exists() else {}
        saved[version] = ROWS
        path.write_text(json.dumps(saved, indent=1, sort_keys=True))
