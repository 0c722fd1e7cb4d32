"""Two equals that hand control to each other with `transfer`."""

from stackful import Coroutine, transfer


def produce():
    for item in ["bread", "milk", None]:
        print("produced", item)
        transfer(consumer, item)


def consume():
    eaten = 0
    while (item := transfer(producer)) is not None:
        print("consumed", item)
        eaten += 1
    return eaten


with Coroutine(produce) as producer, Coroutine(consume) as consumer:
    print("total", consumer.resume())
