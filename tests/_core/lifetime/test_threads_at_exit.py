"""Clean-up at exit, and once across a fork."""

import pytest

from tests.support import run_script, unix_only


def test_exit_closes_newest_first_and_an_open_file_keeps_its_data(tmp_path, thread):
    path = tmp_path / "data"
    assert run_script(f"""
        from stackful import *
        def body(name):
            try:
                with open({str(path)!r}, "a") as file:
                    file.write(name)
                    yield_()
            finally:
                print(name)
        b, a = Generator(body, "b", thread={thread}), Generator(body, "a")
        held = pull(lambda emit: next(Generator(lambda: Generator(body, "x") and emit())))
        next(a), next(b), next(held)
    """) == ["b", "a"]
    assert path.read_text() == "ba"


@unix_only("fork")
def test_a_forked_child_does_not_run_the_parents_clean_ups(thread):
    assert run_script(f"""
        import os, sys, warnings
        from stackful import *
        warnings.simplefilter("ignore", DeprecationWarning)  # forking with threads
        def body(name):
            try:
                while True: yield_(name)
            finally:
                print("closed", name, flush=True)
        def main():
            local = Generator(body, "local", thread={thread})
            next(local), next(shared)
            if os.fork() == 0:
                try:
                    print(next(shared), flush=True)
                except CoroutineError as error:
                    print("shared" if "fork" in str(error) else error, flush=True)
                main.own = Generator(body, "child's")
                next(main.own)
                sys.exit()
            os.wait()
        shared = Generator(body, "shared", thread={thread})
        main()
    """) == ["shared", "closed child's", "closed local", "closed shared"]


STRANDINGS = {
    "on a daemon thread": """
        def work():
            next(g), ready.set(), threading.Event().wait()
        ready = threading.Event()
        threading.Thread(target=work, daemon=True).start()
        ready.wait()
    """,
    "by a forked parent": """
        next(g)
        if os.fork():
            os.wait(), os._exit(0)
    """,
    "by ignoring its close": """
        sys.unraisablehook = id
        def stubborn():
            try: yield_()
            finally: yield_()
        next(Generator(stubborn))
    """,
    "on a thread of its own": """
        def blocked():
            send_to_main(signal.SIGINT)
            threading.Event().wait()
        import warnings; warnings.filterwarnings("ignore", ".* did not stop within")
        g = Generator(blocked, thread=True)
        try: next(g)
        except KeyboardInterrupt: pass
    """,
}


@pytest.mark.parametrize(
    "how",
    [pytest.param(how, marks=unix_only("fork") if "fork" in how else ()) for how in STRANDINGS],
)
def test_a_stack_that_stays_suspended_costs_no_other_file_its_data(how, tmp_path):
    run_script(f"""
        import os, signal, sys, threading
        from stackful import *
        from tests.signalling import send_to_main
        g = Generator(lambda: yield_())
        {STRANDINGS[how]}
        unclosed = open({str(tmp_path / "data")!r}, "w")
        unclosed.write("data")
        import warnings; warnings.simplefilter("ignore", ResourceWarning)
    """)
    assert (tmp_path / "data").read_text() == "data"


def test_what_a_later_exit_handler_starts_is_closed_too():
    assert run_script("""
        import atexit
        atexit.register(lambda: next(g))
        from stackful import *
        def body():
            try: yield_()
            finally: print("closed")
        g = Generator(body)
    """) == ["closed"]


@pytest.mark.untraced
def test_clearing_the_exit_handlers_closes_nothing():
    assert run_script("""
        import atexit
        from stackful import *
        g = Generator(lambda: [yield_(1), yield_(2)])
        next(g), atexit._clear(), print(*g)
    """) == ["2"]
