"""Every example runs to its end by itself, and prints what it should."""

import textwrap

import pytest

from tests.support import ROOT, need, run_python

EXPECTED = {
    "ask_and_tell": "minimum at (3.00, -1.00)",
    "consumer_pipeline": """
        [0, 1, 2]
        [3, 4, 5]
        [6]
        closed
    """,
    "crawler": """
        / 200
        /fruit 200
        /fruit/apple 200
        /fruit/pear 200
        /missing 404
        /stuck timed out
        /tools 200
    """,
    "deep_recursion": """
        19999900000
        caught: can only concatenate str (not "int") to str
    """,
    "echo_server": "one two three",
    "event_simulation": """
        10 part 1 is made
        14 part 2 is spoilt by a jam
        29 part 3 is made
    """,
    "fan_out": """
        page from a
        b timed out
        page from c
    """,
    "fibonacci_select": """
        0 1 1 2 3 5 8 13 21 34
        quit
    """,
    "graceful_server": "draining\nSTILL SERVED\nstopped",
    "game_script": """
        0.50 thief: picks the lock
        1.00 guard: who goes there?
        1.75 guard: caught you
    """,
    "happy_eyeballs": """
        first address: refused
        second address: called off
        third address: connected
    """,
    "inside_asyncio": """
        dearest: cake
        tea: 3
        cake: 5
    """,
    "locked_counter": """
        without a lock: 1
        with a lock: 50
    """,
    "prime_sieve": """
        primes: 2 3 5 7 11 13 17 19
        unwound: counter 2 3 5 7 11 13 17
    """,
    "producer_consumer": """
        produced bread
        consumed bread
        produced milk
        consumed milk
        produced None
        total 2
    """,
    "quoted_strings": """
        at byte 10: hello
        at byte 34: a "quoted" word
    """,
    "restarting_supervisor": """
        flaky succeeded on attempt 2
        gave up: broken failed 3 times
    """,
    "same_fringe": """
        ((1, 2), (3, 4)) and (1, (2, (3, 4)))
          1 == 1
          2 == 2
          3 == 3
          4 == 4
        same fringe
        ((1, 2), (3, 4)) and (((1, 5), 3), 4)
          1 == 1
          2 != 5
        different fringes
    """,
    "same_fringe_go": "True False",
    "same_fringe_lua": "True False",
    "sleeping_generator": """
        2s fast 2
        3s slow 2
        4s fast 1
        6s slow 1
    """,
    "step_chain": """
        by air: ['red 0', 'red 1', 'red 2'] after 10.0
        by air: ['red 0'] after 8.0
    """,
    "stepped_interpreter": """
        stopped 20,000 calls down, where n is 0 and the value 0
        with 1 in its place, the sum is 200010001
    """,
    "stream_archive": """
        sending 4096 bytes
        sending 4096 bytes
        sending 2034 bytes
        ['a.txt', 'b.txt']
    """,
    "tick_boom": """
        tick 60.0
        tick 120.0
        tick 180.0
        BOOM 200.0
    """,
    "lua_scheduler": """
        0.50 thief: the pick snaps
        0.50 guard: runs to the vault, missing: nil
        0.50 bell: rings
        1.00 bell: rings
        1.25 bell: falls silent
        1.25 a script failed: no lines for meeting guard
    """,
    "tk_window": """
        1 squared is 1
        2 squared is 4
        3 squared is 9
    """,
    "wrap_callback": """
        QUICK
        timed out: True
    """,
}


NAMES = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"ask_and_tell"})


@pytest.mark.parametrize(
    "name", [*NAMES, pytest.param("ask_and_tell", marks=pytest.mark.neighbour)]
)
def test_example(name, request):
    if name == "ask_and_tell":
        need("scipy")
    if name == "tk_window":
        request.getfixturevalue("display")
    process = run_python(f"examples/{name}.py")
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout.strip() == textwrap.dedent(EXPECTED[name]).strip()
