"""A private name of the standard library that goes missing costs a feature, and no more."""

import sys
from types import SimpleNamespace

from stackful import Generator, yield_
from stackful._base import private
from tests.support import counting, on_thread, started


def test_without_the_hooks_argument_type_an_error_is_still_shown(monkeypatch, capsys):
    def body():
        try:
            yield_()
        finally:
            raise KeyError("still shown")

    monkeypatch.setattr(private, "_HookArgs", None)
    monkeypatch.setattr("sys.unraisablehook", sys.__unraisablehook__)
    started(Generator(body))
    assert "KeyError: 'still shown'" in capsys.readouterr().err


def test_without_threadings_private_names_a_threads_end_still_closes(monkeypatch):
    real = private.threading
    public = SimpleNamespace(**{name: getattr(real, name) for name in real.__all__})
    public.current_thread = lambda: SimpleNamespace(name="bare")
    monkeypatch.setattr(private, "threading", public)
    log = []
    assert on_thread(lambda: started(Generator(counting, log))).done
    assert (log, private.is_joining_threads()) == (["closed"], False)
