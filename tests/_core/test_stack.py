"""Leaving a stack under the JIT, and looking into one that another thread is running."""

import pytest

from stackful import accelerated
from tests.support import JIT, SEES_STACKS, run_script


@pytest.mark.skipif(not JIT, reason="needs a Python that has the JIT")
@pytest.mark.parametrize("pure", ["0", "1"], ids=["C", "pure"])
def test_machine_code_outlives_its_invalidation_under_a_parked_stack(monkeypatch, pure):
    if pure == "0" and accelerated and not SEES_STACKS:
        pytest.skip("under the JIT the C twin loads only on a layout that it knows")
    monkeypatch.setenv("PYTHON_JIT", "1")
    monkeypatch.setenv("STACKFUL_PURE", pure)
    assert run_script("""
        import sys
        from itertools import islice
        from stackful import Generator, yield_

        class Unit:
            size = 1

        def multiples():
            for n in range(10**7):
                yield_(n * Unit.size)

        parked, busy = Generator(multiples), Generator(multiples)
        for end in range(20_000, 100_000, 20_000):
            assert max(islice(parked, 20_000)) == end - 1
            Unit.size = 1  # so that running `busy` replaces the code that `parked` is in
            assert max(islice(busy, 20_000)) == end - 1
        print(sys._jit.is_enabled())
    """) == ["True"]


def test_a_dump_of_a_running_thread_survives_a_collection_at_any_allocation():
    assert run_script("""
        import gc, sys, threading, time
        from stackful import Generator, debug, yield_

        def descend(levels):
            return descend(levels - 1) if levels else None

        def wide(levels, a=0, b=1.0, c="", d=(), e=None):
            return wide(levels - 1) if levels else None

        def churn():
            while not done:
                descend(25), wide(25), yield_()

        def work():
            list(Generator(churn))

        def let_it_run(phase, info):
            interrupted = sys._getframe().f_back
            if phase == "start" and interrupted and "frames_of" in interrupted.f_globals:
                time.sleep(0.0001)

        done, worker = False, threading.Thread(target=work)
        sys.setswitchinterval(1e-5)
        worker.start()
        gc.callbacks.append(let_it_run)
        gc.set_threshold(1)
        dumps = []
        while len(dumps) < 600 or "in descend" not in dumps[-1]:  # however the threads take turns
            dumps.append(debug.dump())
        done = True
        worker.join()
        print(any("in descend" in dump for dump in dumps), gc.isenabled())
    """) == ["True True"]
