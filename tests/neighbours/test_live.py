"""A file watcher, an MQTT client and a log: each can be left while quiet, with no thread behind."""

import pytest

from tests.support import local_server

pytestmark = pytest.mark.neighbour


@pytest.fixture
def broker(tmp_path):
    def arguments(port):
        lines = f"listener {port} 127.0.0.1", "allow_anonymous true", "log_dest none"
        (tmp_path / "broker.conf").write_text("\n".join(lines) + "\n")
        return ["-c", "broker.conf"]

    with local_server("mosquitto", arguments, tmp_path) as port:
        yield port


@pytest.fixture(params=["watchdog", "paho", "logging"])
def live(request, program, tmp_path):
    """Run a program in which `names` is an open source, and `cause(name)` makes an item."""
    if request.param == "paho":
        source = f"messages({request.getfixturevalue('broker')})"
    else:
        source = f"files({str(tmp_path)!r})" if request.param == "watchdog" else "records('zoo')"

    def run(body):
        return program(
            request.param,
            f"""
            import asyncio, signal, threading
            from stackful import aio, tasks
            from tests.neighbours.live import *
            from tests.signalling import send_soon
            names, cause = {source}
            assert next(names) == "ready"
            {body}
            print(names.done, [thread.name for thread in threading.enumerate()])
            """,
        )

    return run


ENDED = "True ['MainThread']"


def test_a_time_out_while_it_is_quiet_loses_nothing(live):
    assert live("""
            with names:
                with tasks.move_on_after(0.05) as scope:
                    next(names)
                cause("owl")
                print(scope.cancelled_caught, next(names))
                with tasks.move_on_after(0.05):
                    list(names)
    """) == ["True owl", ENDED]


def test_a_time_out_of_asyncios_closes_it(live):
    assert live("""
            async def main():
                async with asyncio.timeout(0.05):
                    await anext(aio.iterate(names))
            try: asyncio.run(main())
            except TimeoutError: print("timed out")
    """) == ["timed out", ENDED]


@pytest.mark.parametrize("waiting", [0, 5], ids=["quiet", "with items waiting"])
def test_a_break_closes_it(live, waiting):
    assert live(f"""
            for n in range(1 + {waiting}):
                cause(f"owl {{n}}")
            with names:
                for name in names:
                    print(name)
                    break
    """) == ["owl 0", ENDED]


def test_one_control_c_closes_it(live):
    assert live("""
            try:
                with names:
                    send_soon(signal.SIGINT)
                    list(names)
            except KeyboardInterrupt: print("interrupted")
    """) == ["interrupted", ENDED]
