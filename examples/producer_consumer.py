"""Two equals that hand control to each other with `transfer`."""

from stackful import Coroutine, transfer


def produce():
    for item in ["bread", "milk", None]:
        print("produced", item)
        transfer(consumer, item)


def consume(item):  # the first transfer gives it this argument
    eaten = 0
    while item is not None:
        print("consumed", item)
        eaten += 1
        item = transfer(producer)
    return eaten


with Coroutine(produce) as producer, Coroutine(consume) as consumer:
    print("total", producer.resume())
