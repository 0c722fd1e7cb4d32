"""Ask several sources at once, and keep what arrives in time."""

from stackful import tasks


def fetch(name, seconds):
    tasks.sleep(seconds)
    return f"page from {name}"


with tasks.move_on_after(2), tasks.nursery() as n:
    jobs = {name: n.start_soon(fetch, name, s) for name, s in [("a", 0.02), ("b", 60), ("c", 0.01)]}
for name, job in jobs.items():
    print(f"{name} timed out" if job.cancelled else job.result())
