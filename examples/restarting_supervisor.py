"""A supervisor restarts what fails, and one failure spares the rest."""

from itertools import count

from stackful import tasks


def worker(name, failures, attempts):
    attempt = next(attempts)
    if attempt <= failures:
        raise RuntimeError(f"{name} failed {attempt} times")
    print(f"{name} succeeded on attempt {attempt}")


with tasks.supervisor(restarts=2, on_error=lambda error: print("gave up:", error)) as s:
    s.start_soon(worker, "flaky", 1, count(1))
    s.start_soon(worker, "broken", 99, count(1))
