"""A lock is needed only where a task waits between a read and a write."""

from contextlib import nullcontext

from stackful import tasks


def count_with(lock):
    total = 0

    def add_one():
        nonlocal total
        with lock:
            seen = total
            tasks.checkpoint()
            total = seen + 1

    tasks.gather(*[add_one] * 50)
    return total


print("without a lock:", count_with(nullcontext()))
print("with a lock:", count_with(tasks.Lock()))
