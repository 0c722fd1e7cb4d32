"""Control-C at each place in turn where the interpreter could deliver it."""

import sys
from contextlib import suppress
from itertools import count

import pytest

from stackful import Generator, yield_, yield_from
from stackful._base import is_users
from stackful._core import live_fibers
from tests.support import counting, started

pytestmark = pytest.mark.untraced


def interrupt(action, place, within):
    """Raise as the library's code named `within` starts a call, or comes back from one into C."""

    def profile(frame, event, arg):
        ours = not is_users(frame) and within & {frame.f_code.co_name, caller(frame, event)}
        if ours and event in ("call", "c_return") and next(places) == place:
            raise KeyboardInterrupt

    def caller(frame, event):
        return event == "call" and frame.f_back and frame.f_back.f_code.co_name

    places = count()
    sys.setprofile(profile)
    try:
        with suppress(KeyboardInterrupt):
            action()
    finally:
        sys.setprofile(None)
    return next(places) > place


def test_a_body_that_survives_it_is_no_longer_delegating():
    def body():
        with suppress(KeyboardInterrupt):
            yield_from(iter("ab"))
        while True:
            yield_("own")

    for place in count():
        with started(Generator(body)) as g:
            landed = interrupt(g.__next__, place, {"_delegate"})
            while next(g) != "own":
                pass
            assert g.gi_yieldfrom is None
        if not landed:
            break
    assert place > 0


def test_a_drop_that_it_cuts_short_stays_in_the_queue(unraisable):
    for place in count():
        log = []
        landed = interrupt([started(Generator(counting, log))].clear, place, {"close_drops"})
        list(Generator(yield_))
        assert (log, live_fibers()) == (["closed"], [])
        if not landed:
            break
    assert place > 0
    assert {report.exc_type for report in unraisable} == {KeyboardInterrupt}
