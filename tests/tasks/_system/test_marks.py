"""Control-C is put off in what marked code calls. Each case rests on the marks of one area."""

import signal
import socket
import sys
from unittest import mock

import pytest

from stackful import Generator, aio, net, tasks, yield_


def in_tasks(press):
    class Count:
        def __index__(self):
            return press() or 1

        def __lt__(self, other):
            return False

    tasks.Semaphore(Count())


def in_net(press):
    def look_up(*args, real=socket.getaddrinfo, **kwargs):
        return press() or real(*args, **kwargs)

    with mock.patch("socket.getaddrinfo", look_up):
        net.listen(0).close()


def in_aio(press):
    class Items:
        def __iter__(self):
            return press() or iter(())

    aio.iterate(Items())


def in_a_threads_record(press):
    def ignores_its_close():
        try:
            yield_()
        except GeneratorExit:
            yield_()

    with mock.patch.object(sys, "unraisablehook", lambda report: press()):
        next(Generator(ignores_its_close))


def in_the_pool(press):
    class Argument:
        def __del__(self):
            press()

    list(Generator(id, Argument()))


@pytest.mark.parametrize("area", [in_tasks, in_net, in_aio, in_a_threads_record, in_the_pool])
def test_control_c_is_put_off_and_not_lost(area):
    log = []

    def press():
        signal.raise_signal(signal.SIGINT)
        log.append("went on")

    with pytest.raises(KeyboardInterrupt):
        tasks.run(area, press)
    assert log == ["went on"]
