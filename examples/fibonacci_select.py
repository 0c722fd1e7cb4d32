"""Offer numbers until told to quit."""

from stackful import tasks


def fibonacci(numbers, stop):
    a, b = 0, 1
    while tasks.select(numbers.sending(a), stop)[0] is not stop:
        a, b = b, a + b
    print("quit")


numbers, stop = tasks.Channel(), tasks.Channel()
with tasks.nursery() as n:
    n.start_soon(fibonacci, numbers, stop)
    print(*(numbers.receive() for _ in range(10)))
    stop.send(None)
