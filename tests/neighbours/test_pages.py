"""What docs/hosts.md says of Qt, beyond what its snippet shows."""

import doctest
import textwrap

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.neighbour


def qt_host():
    """The page's own source, from its imports to the end of the class."""
    page = (ROOT / "docs/hosts.md").read_text(encoding="utf-8")
    [block] = [text for text in page.split("```") if "class QtHost" in text]
    sources = [example.source for example in doctest.DocTestParser().get_examples(block)]
    last = next(at for at, source in enumerate(sources) if "class QtHost" in source)
    return "".join(sources[: last + 1])


def test_the_qt_host_keeps_time_takes_work_from_threads_and_unwinds(program, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    source = """
        import threading, time
        app, button = QtWidgets.QApplication([]), QtWidgets.QPushButton()

        def idle():
            try:
                tasks.sleep(1e9)  # more milliseconds than a QTimer can hold
            finally:
                with tasks.CancelScope(shield=True):
                    tasks.sleep(0.01)
                print("unwound")

        def main():
            began, clicked = time.monotonic(), tasks.Event()
            with tasks.move_on_after(0.1):
                tasks.sleep(60)
            print(0.09 < time.monotonic() - began < 30)
            button.clicked.connect(lambda: scheduler.start_soon(clicked.set))
            button.click()
            clicked.wait()
            here = threading.get_ident()
            print(here == threading.main_thread().ident)
            ask = lambda: scheduler.submit(threading.get_ident).result()
            print({tasks.to_thread(ask) for _ in range(200)} == {here})
            app.quit()

        with tasks.Scheduler(QtHost()) as scheduler:
            scheduler.start_soon(idle)
            QtCore.QTimer.singleShot(50, lambda: scheduler.start_soon(main))
            app.exec()
    """
    assert program("PySide6", qt_host() + textwrap.dedent(source)) == ["True"] * 3 + ["unwound"]
