"""Profilers and debuggers see in a `Generator` what they see in a bare greenlet."""

import re
import subprocess
import sys
import textwrap
from collections import Counter
from pathlib import Path

import pytest

from tests.support import need, run_python

PROGRAM = """
import sys
from greenlet import getcurrent, greenlet
from stackful import Generator, yield_

def start(body):
    if sys.argv[1] == "ours":
        return Generator(body, yield_).__next__
    other = greenlet(lambda: body(getcurrent().parent.switch))
    return other.switch

def names(frame):
    found = []
    while frame:
        found += [frame.f_code.co_name] * mine(frame.f_code)
        frame = frame.f_back
    return found

def mine(code):
    return code.co_filename == __file__ and code.co_name not in ("<lambda>", "start")

def helper(pause):
    pause()
    look()

def body(pause):
    while True:
        helper(pause)

def consume(step):
    step()
    look()

def look():
    pass
"""


@pytest.fixture
def program(tmp_path):
    def write(source):
        path = tmp_path / "program.py"
        path.write_text(PROGRAM + textwrap.dedent(source))
        return path

    return write


@pytest.fixture
def both(program):
    """Run a program with a generator and with a greenlet, and return what both print."""

    def run(source, tidy=str):
        path = program(source)
        ours, bare = (run_python(path, kind) for kind in ("ours", "bare"))
        assert (ours.returncode, bare.returncode, ours.stderr) == (0, 0, bare.stderr)
        assert tidy(ours.stdout) == tidy(bare.stdout)
        return tidy(ours.stdout)

    return run


LATE = pytest.mark.parametrize("late", [False, True], ids=["from the start", "once suspended"])


@LATE
@pytest.mark.parametrize("install", ["setprofile", "settrace"])
def test_a_profile_or_trace_function(both, install, late):
    seen = both(f"""
        def watch(frame, event, _):
            if mine(frame.f_code) and not event.startswith("c_"):
                print(event, frame.f_lineno, names(frame))
            return watch
        step = start(body)
        {late} and step()
        sys.{install}(watch)
        consume(step), consume(step)
        sys.{install}(None)
    """)
    assert "['look', 'helper', 'body']" in seen
    assert "['look', 'consume', '<module>']" in seen


@LATE
@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs sys.monitoring, from Python 3.12")
def test_monitoring(both, late):
    seen = both(f"""
        from sys import monitoring
        def watch(code, place, *_):
            if mine(code):
                print(place, names(sys._getframe(1)))
        step, events = start(body), monitoring.events
        {late} and step()
        monitoring.use_tool_id(2, "test")
        for event in events.PY_START, events.PY_RETURN, events.LINE:
            monitoring.register_callback(2, event, watch)
        monitoring.set_events(2, events.PY_START | events.PY_RETURN | events.LINE)
        consume(step), consume(step)
        monitoring.set_events(2, 0)
    """)
    assert "['look', 'helper', 'body']" in seen


@LATE
def test_greenlets_own_tracer(both, late):
    seen = both(f"""
        from greenlet import settrace
        def watch(event, stacks):
            left, woken = names(stacks[0].gr_frame), names(sys._getframe().f_back)
            if left and woken:
                print(left, woken)
        step = start(body)
        {late} and step()
        settrace(watch)
        consume(step), consume(step)
        settrace(None)
    """)
    assert "['consume', '<module>'] ['helper', 'body']" in seen
    assert "['helper', 'body'] ['consume', '<module>']" in seen


def test_faulthandler(both):
    seen = both(
        """
        import faulthandler
        def look():
            faulthandler.dump_traceback(sys.stdout, all_threads=False)
        step = start(body)
        consume(step), consume(step)
        """,
        lambda text: re.findall(r'program.py", line \d+ in ([a-z]+|<module>)', text),
    )
    assert seen[3:] == ["look", "helper", "body", "look", "consume", "<module>"]


def test_pdb(both):
    seen = both(
        """
        import io, pdb
        def helper(pause):
            commands = io.StringIO("where\\nnext\\nnext\\nwhere\\nup\\ncontinue\\n")
            debugger = pdb.Pdb(stdin=commands, stdout=sys.stdout, nosigint=True, readrc=False)
            debugger.set_trace()
            pause()
            look()
            while True:
                pause()
        step = start(body)
        consume(step), consume(step)
        """,
        lambda text: re.findall(r"program.py\((\d+)\)([a-z]+)", text),
    )
    assert {name for _, name in seen} == {"body", "helper"}
    assert len({line for line, name in seen if name == "helper"}) == 3


@LATE
@pytest.mark.neighbour
def test_memray(both, tmp_path, late):
    need("memray")
    seen = both(f"""
        import memray
        def look():
            bytearray(7_000_000)
        step, path = start(body), {str(tmp_path)!r} + sys.argv[1]
        {late} and step()
        with memray.Tracker(path):
            consume(step), consume(step)
        for record in memray.FileReader(path).get_allocation_records():
            if record.size >= 7_000_000:
                calls = [name for name, file, _ in record.stack_trace() if file == __file__]
                print([name for name in calls if name != "<lambda>"])
    """)
    assert "['look', 'helper', 'body']" in seen
    assert "['look', 'consume'" in seen


@pytest.mark.neighbour
def test_py_spy_finds_the_true_callers_in_the_middle_of_a_switch(program, tmp_path):
    spy = Path(sys.executable).with_name("py-spy")
    if not spy.exists():
        pytest.skip("needs py-spy, from the neighbours extra")
    path = program("""
        def main(step):
            for _ in range(3_000_000):
                step()
        main(start(body))
    """)
    command = [
        spy,
        "record",
        "-r",
        "200",
        "--nolineno",
        "-f",
        "raw",
        "-o",
        tmp_path / "samples",
        "--",
    ]
    subprocess.run([*command, sys.executable, path, "ours"], capture_output=True, timeout=100)
    samples = Counter()
    for line in (tmp_path / "samples").read_text().splitlines():
        stack, _, count = line.rpartition(" ")
        samples[" ".join(re.findall(r"(\S+) \(program.py", stack.replace(";", " ")))] += int(count)
        assert "switched_by_stackful" not in stack
    assert samples["<module> main"] > 0 < samples["body helper"]
